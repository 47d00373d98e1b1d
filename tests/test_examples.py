"""Run the example in every docstring, each in an empty folder."""

import doctest
import functools
import inspect
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import densurf
from tests.requirements import needs
from tests.test_public_surface import MODULES

pytestmark = [pytest.mark.manual, pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")]


def modules_with_examples():
    """By their source, so that a module whose library is absent need not be imported."""
    package = Path(densurf.__file__).parent
    for file in sorted(package.rglob("*.py")):
        if ">>> " in file.read_text():
            yield ".".join(file.relative_to(package.parent).with_suffix("").parts).removesuffix(".__init__")


def public_names():
    for module in map(import_module, MODULES):
        for exported in (getattr(module, name) for name in module.__all__):
            if inspect.isfunction(exported) or inspect.isclass(exported):
                yield f"{exported.__module__}.{exported.__qualname__}"


@pytest.fixture(scope="module")
def cached_examples():
    needs("jax")
    needs("rasterio")
    return {name: functools.cache(getattr(densurf, name)) for name in ("example_survey", "example_fit")}


@pytest.mark.parametrize("module", list(modules_with_examples()))
def test_the_examples_run(module, cached_examples, tmp_path_factory, monkeypatch):
    examples = [each for each in doctest.DocTestFinder().find(import_module(module)) if each.examples]
    assert examples
    public = tuple(f"{name}." for name in public_names())
    for name, cached in cached_examples.items():
        monkeypatch.setitem(vars(densurf), name, cached)
    report = []
    for example in examples:
        # The reader of the reference has these three names, and none of the module's own.
        own = {} if f"{example.name}.".startswith(public) else example.globs
        example.globs = {**own, "densurf": densurf, "np": np, "pd": pd}
        monkeypatch.chdir(tmp_path_factory.mktemp("example"))
        doctest.DocTestRunner(verbose=False, optionflags=doctest.FAIL_FAST).run(example, out=report.append)
    assert not report, "".join(report)
