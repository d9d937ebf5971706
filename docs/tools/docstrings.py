"""Prepares the docstrings for the reference."""

from typing import Any

import griffe

from recede.model import functions


class Reference(griffe.Extension):
    def on_attribute_instance(self, *, attr: griffe.Attribute, **_: Any) -> None:
        """`sqrt` and its kin are made at import, so their docstrings are not in the source."""
        if attr.path == f"{functions.__name__}.{attr.name}" and callable(getattr(functions, attr.name)):
            attr.docstring = griffe.Docstring(getattr(functions, attr.name).__doc__, parent=attr)

    def on_function_instance(self, *, func: griffe.Function, **_: Any) -> None:
        """Annotations are for the type checker: most name internal types, or `Any`."""
        for parameter in func.parameters:
            parameter.annotation = None
