"""One HTML file with its data, style and script inside."""

import base64
import hashlib
import json
import os
from collections.abc import Sequence
from html import escape
from importlib import resources
from pathlib import Path
from string import Template
from typing import NamedTuple

from recede.display.charts import Chart, Packer
from recede.display.tables import Table, as_html
from recede.files.writing import replace_file

_HINT = "Drag across a plot to zoom in, and double-click to zoom out."
_THINNED = "Long curves are thinned; their peaks are kept."


class Section(NamedTuple):
    title: str
    tables: Sequence[Table] = ()
    charts: Sequence[Chart] = ()
    note: str = ""
    linked: bool = False  # its charts zoom together


def write_page(path: str | os.PathLike[str], title: str, sections: Sequence[Section]) -> None:
    if not isinstance(title, str):
        raise TypeError(f"title must be text, not {title!r}.")
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report needs a file name that ends in .html, not {path!r}.")
    sections = [each._replace(charts=[chart for chart in each.charts if chart.series]) for each in sections]
    sections = [each for each in sections if each.tables or each.charts]
    packer = Packer([chart for each in sections for chart in each.charts])
    drawn = [{"linked": each.linked, "charts": list(map(packer.chart, each.charts))} for each in sections]
    data = json.dumps({"sections": drawn, "arrays": list(packer.arrays)}, separators=(",", ":"))
    style, script = _asset("page.css"), _asset("chart.js") + _asset("page.js")
    page = Template(_asset("page.html")).substitute(
        title=escape(title),
        hint=f"{_HINT} {_THINNED}" if packer.thinned else _HINT,
        body="\n".join(map(_section, sections)),
        data=data.replace("<", r"\u003c"),  # or a name could end the element
        style=style,
        script=script,
        style_hash=_hash(style),
        script_hash=_hash(script),
    )
    replace_file(path, page.encode(errors="replace"))


def _section(section: Section) -> str:
    note = f"<p>{escape(section.note)}</p>" if section.note else ""
    return f"<section><h2>{escape(section.title)}</h2>{note}{as_html(section.tables)}</section>"


def _asset(name: str) -> str:
    return resources.files("recede.display").joinpath(name).read_text(encoding="utf-8")


def _hash(text: str) -> str:
    """The page's policy admits this text and nothing else: no other script, and no request."""
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
