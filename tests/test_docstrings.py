"""Each public name says what its arguments are, and the examples in the docstrings run."""

import doctest
import inspect
import re

import pytest
import torch

import hybridfilt as hf
import hybridfilt.lightning

PUBLIC = {name: getattr(module, name) for module in (hf, hybridfilt.lightning) for name in module.__all__}
MAIN = ["APBM", "CubatureFilter", "IMM", "KalmanFilter", "Model", "ODE", "fit", "read_tracks", "simulate", "train"]


def ours(thing):
    return [kind for kind in getattr(thing, "__mro__", [thing]) if kind.__module__.startswith("hybridfilt")]


def methods(thing):
    names = vars(thing) if inspect.isclass(thing) else ()
    return [name for name in names if not name.startswith("_") and inspect.isroutine(getattr(thing, name))]


def unnamed(function, documented):
    """The arguments of ``function`` that none of the docstrings of ``documented`` mentions."""
    text = " ".join(
        each.__doc__ or "" for each in documented if not (each.__doc__ or "").startswith(f"{each.__name__}(")
    )
    arguments = [name for name in inspect.signature(function).parameters if name != "self"]
    return [name for name in arguments if not re.search(rf"\b{name}\b", text)]


@pytest.mark.parametrize("name", PUBLIC)
def test_a_docstring_names_every_argument(name):
    """A subclass may leave an argument to its base's docstring, and a method to its class's."""
    thing = PUBLIC[name]
    assert thing.__doc__
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        assert unnamed(thing.__init__ if name in hybridfilt.lightning.__all__ else thing, ours(thing)) == []
    for method in methods(thing) if name in hf.__all__ else ():
        versions = [getattr(kind, method) for kind in ours(thing) if hasattr(kind, method)]
        assert unnamed(getattr(thing, method), [*versions, *ours(thing)]) == [], method


def examples(thing):
    texts = [thing.__doc__, *(getattr(thing, method).__doc__ for method in methods(thing))]
    return [example for text in texts for example in doctest.DocTestParser().get_examples(text or "")]


@pytest.mark.parametrize("name", [name for name in PUBLIC if name in MAIN or examples(PUBLIC[name])])
def test_the_examples_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    test = doctest.DocTest(examples(PUBLIC[name]), {"torch": torch, "hf": hf}, name, None, None, None)
    assert test.examples
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        assert not doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE).run(test).failed
