"""What some tests need beyond the base install. They skip without it, except in CI, where they fail."""

import os
import shutil
from importlib import import_module
from importlib.util import find_spec

import pytest


def absent(reason):
    if os.environ.get("CI") == "true":
        pytest.fail(reason)
    pytest.skip(reason, allow_module_level=True)


def needs(module):
    if find_spec(module.partition(".")[0]) is None:
        absent(f"{module} is not installed")
    return import_module(module)


def needs_program(name):
    return shutil.which(name) or absent(f"{name} is not on the PATH")
