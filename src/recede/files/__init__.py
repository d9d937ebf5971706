"""What the stored formats share: versions, archives, and writing that loses nothing."""
