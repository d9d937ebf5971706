"""Values that go by name, and messages about names."""

import difflib
from collections.abc import Iterable
from typing import Any


def as_dict(values: Any, argument: str) -> dict[Any, Any]:
    """A copy of a user's argument that goes by name. None has no entries."""
    if values is not None and not hasattr(values, "items"):
        raise TypeError(f"{argument} must be a dict by name, not {values!r}.")
    return {} if values is None else dict(values.items())


def named_row(values: Any) -> Any:
    """A dict for a named tuple or a row of a pandas table, whose order may be any. Else `values`."""
    if hasattr(values, "_asdict"):
        return values._asdict()
    if hasattr(values, "iloc"):
        row = values.iloc[0] if values.ndim == 2 and len(values) == 1 else values
        return row.to_dict() if row.ndim == 1 and row.index.inferred_type == "string" else values
    return values


def listing(names: Iterable[str], limit: int = 8) -> str:
    """Names separated by commas, cut short if there are many."""
    names = list(names)
    shown = ", ".join(names[:limit])
    return shown if len(names) <= limit else f"{shown} and {len(names) - limit} more"


def nearest(name: object, choices: Iterable[str]) -> str | None:
    """The choice that `name` may be a misspelling of."""
    folded = {choice.casefold(): choice for choice in choices}
    return next((folded[each] for each in difflib.get_close_matches(str(name).casefold(), folded, n=1)), None)


def unknown(name: object, choices: Iterable[str], what: str) -> ValueError:
    """The error for a name that is not among `choices`; `what` is a noun such as "state"."""
    choices = list(choices)
    message = f"There is no {what} named {name!r}."
    if meant := nearest(name, choices):
        return ValueError(f"{message} Did you mean {meant!r}?")
    if choices:
        return ValueError(f"{message} Choose from {listing(map(repr, choices))}.")
    return ValueError(f"{message} There are none.")


class UnknownName(KeyError, ValueError):
    """A KeyError as from any mapping, and a ValueError as for any other bad input."""

    __str__ = ValueError.__str__
