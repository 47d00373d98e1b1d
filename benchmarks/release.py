"""Run a command or a script under this version or under release 0.1.0, and time it."""

import compileall
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import NamedTuple

RELEASE = "87e6840"
_PEAK = Path(__file__).with_name("memory.py").read_text()
_COMMAND = """
import atexit, sys
from importlib.metadata import entry_points
atexit.register(lambda: print(peak_megabytes()))
entry_points(group="console_scripts")["densurf"].load()()
"""


class Timed(NamedTuple):
    seconds: float
    cpu_seconds: float
    printed: str

    @property
    def last(self):
        """The number printed last: a command's peak MB, or what a script measured."""
        return float(self.printed.split()[-1])


def command(*arguments, **options):
    return script(_PEAK + _COMMAND, *arguments, **options)


def script(code, *arguments, release=False, **environment):
    _byte_compile()
    environment = os.environ | environment | ({"PYTHONPATH": str(_installed())} if release else {})
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    began = time.perf_counter()
    program = [sys.executable, "-P", "-c", code, *map(str, arguments)]
    printed = subprocess.check_output(program, env=environment, text=True, stderr=subprocess.DEVNULL)
    seconds = time.perf_counter() - began
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return Timed(seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, printed)


@cache
def _byte_compile():
    """As pip does to an installed package, and so to the release."""
    compileall.compile_dir(Path(__file__).parents[1] / "densurf", quiet=1)


@cache
def _installed():
    """The release, from this repository's history. It is kept, with its compiled kernels, from run to run."""
    folder = Path(tempfile.gettempdir()) / f"densurf_release_{RELEASE}"
    if not folder.exists():
        source = f"git+{Path(__file__).parents[1].as_uri()}@{RELEASE}"
        options = ["--quiet", "--no-deps", "--no-build-isolation", "--target", folder]
        subprocess.run([sys.executable, "-m", "pip", "install", *options, source], check=True)
    return folder
