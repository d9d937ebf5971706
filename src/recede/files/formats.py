"""The name and the version that each stored file states."""

from typing import Any, NamedTuple


class Format(NamedTuple):
    noun: str
    version: int  # the one that is written; all earlier ones are read too

    @property
    def header(self) -> dict[str, Any]:
        return {"format": f"recede {self.noun}", "version": self.version}

    def check(self, header: Any, path: object) -> None:
        """Comes before all other checks, since a later version may differ in anything else."""
        if not isinstance(header, dict) or header.get("format") != self.header["format"]:
            raise ValueError(f"{path} is not a {self.noun} that recede has stored.")
        self.check_version(header.get("version"), path)

    def check_version(self, version: Any, subject: object) -> None:
        if type(version) is not int or version < 1:
            raise ValueError(f"{subject} has the version {version!r}, which is not a whole number from 1 up.")
        if version > self.version:
            raise ValueError(
                f"{subject} has format version {version}, and this recede reads up to version "
                f"{self.version}. Upgrade recede to read it."
            )
