"""The manual builds as a site with no broken link, and its reference is complete."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from public_surface import NAMES, attributes, samples

from recede.cases import CASES

ROOT = Path(__file__).parent.parent


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


def test_the_site_builds_strictly_and_its_reference_has_every_public_name_and_attribute(site):
    page = (site / "reference.html").read_text(encoding="utf-8")
    entries = dict(re.findall(r'<h3 id="([\w.]+)"(.*?)(?=<h3 |</article>)', page, flags=re.DOTALL))
    assert NAMES.keys() - entries.keys() == set()

    def named(kind):
        """What the entries of a class and of its bases show as code, as a heading or as an attribute."""
        bases = {base.__name__ for base in kind.__mro__}
        text = "".join(entry for path, entry in entries.items() if path.rpartition(".")[2] in bases)
        marked = re.findall(r"<code[^>]*>(.*?)</code>|<h4 (.*?)>", text, flags=re.DOTALL)
        return set(re.findall(r"\w+", " ".join(re.sub("<.*?>", " ", code) + at for code, at in marked)))

    missing = [
        f"{type(sample).__name__}.{name}"
        for group in samples()
        for sample in group
        for name in set(attributes(sample)) - named(type(sample))
    ]
    assert not missing, " ".join(sorted(missing))


@pytest.mark.parametrize("path", NAMES)
def test_a_public_name_has_a_docstring(path):
    value = NAMES[path]
    assert value.__doc__ and not value.__doc__.startswith(f"{value.__name__}(")  # a dataclass's stand-in


def test_the_readme_lists_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in ROOT.glob("docs/*.md") if f"](docs/{page.name}) |" not in readme] == []


def test_the_gallery_shows_every_case_and_example():
    cases, examples = ((ROOT / "docs" / page).read_text("utf-8") for page in ("cases.md", "examples.md"))
    assert [name for name in CASES if f"(images/{name}.png)" not in cases] == []
    assert [
        file.name for file in ROOT.glob("examples/*.py") if f"examples/{file.name})" not in examples
    ] == []
