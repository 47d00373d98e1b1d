"""The errors and the warning that densurf raises, and the pieces their messages share."""

from __future__ import annotations

import difflib
import sys
import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    import pandas as pd

_SHOWN = 5


class DensurfError(Exception):
    """The base of every error that densurf raises on purpose.

    Examples
    --------
    >>> issubclass(densurf.InputError, densurf.DensurfError)
    True
    """


class InputError(DensurfError, ValueError):
    """Bad input. It is also a `ValueError`.

    Attributes
    ----------
    problems : tuple of str
        Every problem that was found. Each names its cause and its remedy.

    Examples
    --------
    >>> try:
    ...     densurf.Gamma(shape=-1)
    ... except densurf.InputError as error:
    ...     print(len(error.problems))
    1
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class ConvergenceError(DensurfError):
    """A single fit did not converge. A batch reports a status for each member instead.

    The message names the parameter along which the likelihood was still rising fastest.

    Examples
    --------
    >>> try:
    ...     fit = densurf.example_fit()
    ... except densurf.ConvergenceError as error:
    ...     print("Try a simpler model:", error)
    """


class BackendError(DensurfError):
    """A backend or an optional dependency cannot run. The message says what to install.

    Examples
    --------
    >>> try:
    ...     replicates = densurf.bootstrap(densurf.example_fit(), 20, backend="cpu")
    ... except densurf.BackendError as error:
    ...     print(error)
    """


class DensurfWarning(UserWarning):
    """Something a user should know before trusting a result.

    Each result also keeps its own, as text, in `warnings`.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", densurf.DensurfWarning)
    ...     fit = densurf.example_fit()
    >>> fit.warnings
    ()
    """


def announce(messages: Iterable[str]) -> None:
    """Issue a record's `warnings` as Python warnings, from the public function that made it."""
    outer = sys._getframe(1).f_back
    wrapped = outer is not None and outer.f_globals.get("__name__") == "densurf._support.arguments"
    for message in messages:
        warnings.warn(message, DensurfWarning, stacklevel=4 if wrapped else 3)


def listed(values: Sequence[Any]) -> str:
    """The first few values, and how many more there are."""
    shown = ", ".join(str(value) for value in values[:_SHOWN])
    return shown if len(values) <= _SHOWN else f"{shown} and {len(values) - _SHOWN:,} more"


def source_of(table: pd.DataFrame) -> str:
    """The file that a table was read from, or its role where it came from Python."""
    return str(table.attrs.get("source", "table"))


def rows_of(table: pd.DataFrame, at_fault: Any) -> str:
    """Name the rows under a boolean mask. A survey table's index holds its row numbers in the file."""
    rows = table.index[at_fault].unique()
    return f"{'row' if len(rows) == 1 else 'rows'} {listed(rows)}"


def suggest(word: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known word, or else lists them."""
    options = [str(option) for option in known]
    folded = {option.casefold(): option for option in options}
    nearest = difflib.get_close_matches(word.casefold(), folded, n=1)
    if nearest:
        return f"Did you mean '{folded[nearest[0]]}'?"
    return f"Choose from: {', '.join(options)}." if options else "There is none to choose from."
