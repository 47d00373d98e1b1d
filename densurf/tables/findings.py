"""What a reading finds wrong, gathered so that all of it is reported at once."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, rows_of, source_of


@dataclass(frozen=True)
class Findings:
    """Problems, which stop a reading, and warnings, which go with its result."""

    problems: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def refuse(self, table: pd.DataFrame, at_fault: Any, cause: str, remedy: str) -> None:
        """Note a problem if any row is under the mask `at_fault`."""
        if np.any(at_fault):
            self.problems.append(_about_rows(table, at_fault, cause, remedy))

    def warn(self, table: pd.DataFrame, at_fault: Any, cause: str, outcome: str) -> None:
        """Note a warning if any row is under the mask `at_fault`."""
        if np.any(at_fault):
            self.warnings.append(_about_rows(table, at_fault, cause, outcome))

    @contextmanager
    def gathering(self) -> Iterator[None]:
        """Note the problems of an `InputError` raised inside, and go on."""
        try:
            yield
        except InputError as error:
            self.problems.extend(error.problems)

    def settle(self) -> None:
        """Raise every problem noted, if there is any."""
        if self.problems:
            raise InputError(*dict.fromkeys(self.problems))


def _about_rows(table: pd.DataFrame, at_fault: Any, cause: str, advice: str) -> str:
    return f"{source_of(table)}: {cause} in {rows_of(table, np.asarray(at_fault))}. {advice}"
