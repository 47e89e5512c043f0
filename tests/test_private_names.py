"""No package reaches into the underscore names of another. A subclass may use those of its bases."""

import ast
import re
from collections import defaultdict
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[1] / "hybridfilt"
LAYERS = ["core", "native", "models", "data", "filters", "learning", "storage", "experiments"]
TORCH = ("_buffers", "_modules", "_parameters")  # every module has these


def is_private(name):
    return isinstance(name, str) and name.startswith("_") and not name.startswith("__") and name not in TORCH


def is_own(node):
    """Whether ``node`` is the object itself, or a base class as in ``_fixed = (*Dynamics._fixed, "gates")``."""
    return re.fullmatch(r"self|cls|super\(\)|type\(self\)|[A-Z]\w+", ast.unparse(node)) is not None


def members(node):
    """The attributes that ``node`` gives a class."""
    match node:
        case ast.ClassDef(body=body):
            yield from (item.name for item in body if isinstance(item, ast.FunctionDef))
            targets = [item.target for item in body if isinstance(item, ast.AnnAssign)]
            targets += [target for item in body if isinstance(item, ast.Assign) for target in item.targets]
            yield from map(ast.unparse, targets)
        case ast.Attribute(value=ast.Name(id="self"), attr=name, ctx=ast.Store()):
            yield name


def reached(node):
    """The attribute that ``node`` reads or writes on an object other than its own."""
    match node:
        case ast.Attribute(value=owner, attr=name) if is_private(name) and not is_own(owner):
            return name
        case ast.Call(func=ast.Name(id="getattr" | "hasattr" | "setattr"), args=[owner, ast.Constant(value=name), *_]):
            return name if is_private(name) and not is_own(owner) else None
    return None


def trespasses(sources):
    """``sources`` has the text of each file by its path. A package can meet only the classes of those below it."""
    owners, uses, found = defaultdict(set), [], []
    for path, text in sources.items():
        package = path.split("/")[0]
        for node in ast.walk(ast.parse(text)):
            for name in members(node):
                owners[name].add(package)
            if name := reached(node):
                uses.append((f"{path}:{node.lineno} {name}", package, name))
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hybridfilt."):
                foreign = node.module.split(".")[1] != package
                found += [
                    f"{path}:{node.lineno} {item.name}" for item in node.names if foreign and is_private(item.name)
                ]
    return found + [place for place, package, name in uses if owners[name] & set(LAYERS[: LAYERS.index(package)])]


def test_no_package_uses_the_private_names_of_another():
    paths = [path for package in LAYERS for path in (SOURCE / package).rglob("*.py")]
    assert trespasses({path.relative_to(SOURCE).as_posix(): path.read_text(encoding="utf-8") for path in paths}) == []


def test_the_check_finds_each_kind_of_use():
    model = "class Model:\n  def _step(self): self._kept = 1\nModel()._step()"
    user = "from hybridfilt.models.a import _helper\nmodel._step()\ngetattr(model, '_kept')\nself._step()\nx._replace()"
    found = trespasses({"models/a.py": model, "filters/b.py": user})
    assert sorted(found) == ["filters/b.py:1 _helper", "filters/b.py:2 _step", "filters/b.py:3 _kept"]
