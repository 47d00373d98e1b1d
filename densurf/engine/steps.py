"""How far a single fit has come, for whoever is watching it."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class FitStep:
    """What the `progress` function of `fit` is given.

    Attributes
    ----------
    stage : {"search", "standard errors"}
        The search comes first, and goes on if the Hessian shows that it ended too soon.
    step : int
        The steps that the search has taken, from all its starts together.
    log_likelihood : float
        The marginal log-likelihood after that step, with any priors.
    gradient : float
        The largest size of its derivative in a parameter that is not at a bound.

    Examples
    --------
    >>> print(densurf.FitStep("search", 4, -6418.3387, 27.2))
    step 4, gradient 2.7e+01
    """

    stage: Literal["search", "standard errors"]
    step: int
    log_likelihood: float
    gradient: float

    def __str__(self) -> str:
        search = f"step {self.step}, gradient {self.gradient:.1e}"
        return search if self.stage == "search" else f"{search}, {self.stage}"


@dataclass
class _Watcher:
    show: Callable[[FitStep], object]
    latest: FitStep | None = None


_WATCHER: ContextVar[_Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watching(show: Callable[[FitStep], object] | None) -> Iterator[None]:
    """Show each step of this thread's single fit."""
    token = _WATCHER.set(None if show is None else _Watcher(show))
    try:
        yield
    finally:
        _WATCHER.reset(token)


def report_step(value: float, gradient: float) -> None:
    """`value` is the Laplace objective."""
    if watcher := _WATCHER.get():
        step = 0 if watcher.latest is None else watcher.latest.step + 1
        watcher.latest = FitStep("search", step, -value, gradient)
        watcher.show(watcher.latest)


def report_standard_errors() -> None:
    if (watcher := _WATCHER.get()) and watcher.latest:
        watcher.show(replace(watcher.latest, stage="standard errors"))
