"""How large a log's file may be."""

LARGEST_FILE = 500_000_000  # bytes, after unpacking
LARGEST_SHEET = 100_000_000  # cells


def check_size(size: int) -> None:
    if size > LARGEST_FILE:
        raise ValueError(
            f"It holds {size / 1e6:,.0f} MB, and the limit is {LARGEST_FILE / 1e6:.0f} MB. "
            "Export fewer columns or a shorter period."
        )
