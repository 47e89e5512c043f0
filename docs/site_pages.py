"""Hooks for MkDocs, which add the pages not in docs/: the README, the API reference and linked source files."""

import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files, InclusionLevel

import hybridfilt
import hybridfilt.lightning

ROOT = Path(__file__).resolve().parents[1]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)([^)#\s]+)")
TITLES = {"models": "Models", "filters": "Filters", "learning": "Learning", "other": "Data, files and helpers"}


def on_files(files: Files, config: Any) -> Files:
    files.append(File.generated(config, "index.md", content=(ROOT / "README.md").read_text(encoding="utf-8")))
    for name, text in _reference().items():
        files.append(File.generated(config, f"reference/{name}.md", content=text))
    pages = list(files.documentation_pages())
    linked = {_in_project(page.src_uri, link) for page in pages for link in LINK.findall(page.content_string)}
    for path in sorted(path for path in linked if not path.startswith("docs/") and path != "README.md"):
        files.append(
            File.generated(config, _page_of(path), content=_listing(path), inclusion=InclusionLevel.NOT_IN_NAV)
        )
    return files


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    """Links are written for the repository. Point them to the site's pages."""
    here = page.file.src_uri
    if here.startswith("source/"):
        return markdown
    return LINK.sub(
        lambda link: posixpath.relpath(_page_of(_in_project(here, link[0])), posixpath.dirname(here) or "."), markdown
    )


def _in_project(page: str, link: str) -> str:
    folder = "" if page == "index.md" else posixpath.dirname(f"docs/{page}")
    return posixpath.normpath(posixpath.join(folder, link))


def _page_of(path: str) -> str:
    if path == "README.md":
        return "index.md"
    return path.removeprefix("docs/") if path.startswith("docs/") else f"source/{path}.md"


def _listing(path: str) -> str:
    """A source file, or those of a folder, as a page."""
    whole = ROOT / path
    found = [whole] if whole.is_file() else sorted([*whole.rglob("*.py"), *whole.rglob("*.yaml")])
    return "\n".join(
        f"# {file.relative_to(ROOT).as_posix()}\n\n````{file.suffix[1:]}\n{file.read_text(encoding='utf-8')}````\n"
        for file in found
    )


def _reference() -> dict[str, str]:
    """Each public name, on the page of the package that defines it."""
    pages = {name: f"# {title}\n\n" for name, title in TITLES.items()}
    for module in (hybridfilt, hybridfilt.lightning):
        for name in sorted(module.__all__, key=str.lower):
            home = getattr(module, name).__module__
            package = home.split(".")[1].replace("experiments", "learning")
            pages[package if package in pages else "other"] += f"::: {home}.{name}\n\n"
    return pages
