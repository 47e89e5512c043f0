"""The public names, their arguments and the config keys are promises. After adding one, run this file to record it."""

import inspect
import re
from pathlib import Path

import yaml

import hybridfilt as hf
import hybridfilt.lightning
from hybridfilt.experiments.settings import flatten
from hybridfilt.storage import classes

ROOT = Path(__file__).resolve().parents[1]
PINNED = ROOT / "tests" / "public_surface.txt"


def signature(function):
    parameters = [item.replace(annotation=item.empty) for item in inspect.signature(function).parameters.values()]
    return str(inspect.Signature([item for item in parameters if item.name != "self"]))


def members(kind):
    """Those of a class, and those that it has from the library's bases that are not public themselves."""
    found = {}
    for base in kind.__mro__:
        if base is not kind and (base.__name__ in hf.__all__ or not base.__module__.startswith("hybridfilt")):
            break
        found = dict(vars(base)) | found
    return sorted(found.items())


def unexported_parts():
    """The classes that `fit` and `train` put in their results. A saved file has their names and their arguments'."""
    kinds = [*classes.classes_in("hybridfilt.models"), *classes.classes_in("hybridfilt.learning.tracking")]
    bases = {base for kind in kinds for base in kind.__mro__[1:]}
    stored_bases = ("MemoryDecoder", "WithHiddenStates")
    return [
        kind
        for kind in kinds
        if kind.__name__ not in hf.__all__ and (kind not in bases or kind.__name__ in stored_bases)
    ]


def surface():
    for name in hybridfilt.lightning.__all__:
        yield f"lightning.{name}{signature(getattr(hybridfilt.lightning, name).__init__)}"
    for name in hf.__all__:
        thing = getattr(hf, name)
        yield name if isinstance(thing, type) and issubclass(thing, Exception) else name + signature(thing)
        for attribute, member in members(thing) if isinstance(thing, type) else ():
            if not attribute.startswith("_") and isinstance(member, property):
                yield f"{name}.{attribute}"
            elif not attribute.startswith("_") and (inspect.isfunction(member) or isinstance(member, classmethod)):
                yield f"{name}.{attribute}{signature(getattr(thing, attribute))}"
    for kind in sorted(unexported_parts(), key=lambda kind: kind.__name__):
        yield f"in a model file: {kind.__name__}({', '.join(classes.argument_names(kind))})"
    for path in sorted((ROOT / "conf").rglob("*.yaml")):
        for key in flatten(yaml.safe_load(path.read_text(encoding="utf-8"))):
            if key.split(".")[0] not in ("defaults", "job", "plan"):
                yield f"{path.relative_to(ROOT / 'conf').with_suffix('').as_posix()}: {key}"


def test_the_public_surface_is_as_pinned():
    pinned, present = set(PINNED.read_text(encoding="utf-8").splitlines()), set(surface())
    assert not pinned - present, "programs written against a release rely on these"
    assert not present - pinned, "these become promises; record them with: python tests/test_public_surface.py"


def test_the_api_page_has_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    assert [name for name in hf.__all__ if not re.search(rf"(`|hf\.){name}\b", page)] == []


def test_every_link_in_the_docs_leads_somewhere():
    for page in (ROOT / "README.md", *(ROOT / "docs").rglob("*.md")):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            assert target.exists(), f"{page.name} links to {path}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings], (
                    page.name,
                    anchor,
                )


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in surface()), encoding="utf-8")
