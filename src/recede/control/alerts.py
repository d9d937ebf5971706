"""Warnings that point at the user's line, however deep in a controller they arise."""

import sys
import traceback
import warnings
from itertools import takewhile


def warn(message: str) -> None:
    modules = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
    inside = takewhile(lambda name: name.startswith("recede."), modules)
    warnings.warn(message, RuntimeWarning, stacklevel=1 + len(list(inside)))
