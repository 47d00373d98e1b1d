"""The `densurf` command. Each module of `commands` is a subcommand, with a function named `command`."""

import functools
import gc
import os
import pkgutil
import signal
import sys
import traceback
import warnings
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any

import typer

import densurf
from densurf._support.errors import ConvergenceError, DensurfError, DensurfWarning
from densurf._support.terminal import say, tell
from densurf.cli import commands

NOT_CONVERGED, BAD_INPUT, OWN_FAULT, INTERRUPTED = 1, 2, 70, 130
_OBJECTS_A_COLLECTION = 100_000
"""Imports, compilation and figures make many objects that live on. Python's 700 spends a tenth of a run."""
_FIRST = ("example", "init", "check", "run")


def application() -> typer.Typer:
    # Plain help starts faster than Rich's, and does not take a run file's [sections] for markup.
    app = typer.Typer(
        add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False
    )
    app.callback()(_root)
    found = sorted(module.name for module in pkgutil.iter_modules(commands.__path__))
    for name in dict.fromkeys([*(name for name in _FIRST if name in found), *found]):
        app.command(name)(_guarded(import_module(f"{commands.__name__}.{name}").command))
    return app


def main() -> None:
    # A batch system stops a job with SIGTERM, which should save its checkpoint as Ctrl-C does.
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    # threadpoolctl cannot limit Apple's Accelerate, which reads this before its first use.
    os.environ.setdefault("VECLIB_MAXIMUM_THREADS", "1")
    gc.set_threshold(_OBJECTS_A_COLLECTION)
    application()(prog_name="densurf")


def _show_version(asked: bool) -> None:
    if asked:
        say(f"densurf {densurf.__version__}")
        raise typer.Exit


def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Animal abundance and density surfaces from survey data.

    To try it: densurf example demo, then densurf run demo/run.toml --out demo/results

    The exit status is 0 on success, 2 for bad input, and 1 when a model did not converge.
    """


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Turn each way that a command can end into its message and exit status."""

    @functools.wraps(command)
    def guarded(*arguments: Any, **options: Any) -> None:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("default", DensurfWarning)
                warnings.showwarning = lambda message, *_, **__: tell(f"Warning: {message}")
                command(*arguments, **options)
        except (typer.Exit, typer.BadParameter, BrokenPipeError):
            raise
        except (Exception, KeyboardInterrupt) as error:
            status, messages = _explained(error)
            tell(*messages, *getattr(error, "__notes__", ()))
            sys.exit(status)

    return guarded


def _explained(error: BaseException) -> tuple[int, list[str]]:
    if isinstance(error, KeyboardInterrupt):
        return INTERRUPTED, ["Interrupted. Any earlier results are as they were."]
    if isinstance(error, DensurfError):
        status = NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT
        return status, [f"Error: {problem}" for problem in getattr(error, "problems", [error])]
    if isinstance(error, MemoryError):
        return BAD_INPUT, [
            "Error: the memory ran out. Use a smaller basis, a coarser grid or fewer --threads."
        ]
    return OWN_FAULT, [
        "".join(traceback.format_exception(error)),
        "This is a fault in densurf or a plugin. Please report it, with the lines above.",
    ]
