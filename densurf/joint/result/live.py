"""The part of a joint fit that is never saved."""

from typing import Any, NamedTuple

from densurf.joint.estimates import Quantities
from densurf.joint.problem import JointProblem
from densurf.model.approximation import Approximation
from densurf.model.optimum import Optimum


class Live(NamedTuple):
    """What a fit holds in memory alone, since a model may hold the user's own code."""

    problem: JointProblem
    quantities: Quantities
    approximation: Approximation

    def __reduce__(self) -> tuple[Any, ...]:
        """A solver stays in its own process, so the one that unpickles this makes another."""
        return _revived, (self.problem, self.quantities, self.approximation.optimum)


def _revived(problem: JointProblem, quantities: Quantities, optimum: Optimum) -> Live:
    return Live(problem, quantities, problem.about(optimum, quantities.each))
