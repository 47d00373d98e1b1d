"""How well a joint model fits: its DIC, and checks of its data against new data drawn from it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from densurf._support.arguments import takes_r_values
from densurf._support.display import Displayed
from densurf._support.errors import InputError, announce, suggest
from densurf._support.reporting import text_table
from densurf._support.state import State
from densurf._support.storage import read_state, write_state
from densurf._support.streams import stream
from densurf.joint.parts import Likelihood
from densurf.joint.points.presence import WithinCell
from densurf.joint.result import JointFit
from densurf.joint.tables import groups_of, observed, refuse
from densurf.model.check import Check, checks_state, restore_checks

_KIND = "joint assessment"
_COLUMNS = ("observed", "expected", "lower", "upper", "p_value")
_SHOWN = 20
_RARE = 0.01


@dataclass(frozen=True, eq=False)
class Assessment(Displayed):
    """How well a joint model fits. Make one with `assess`.

    Attributes
    ----------
    dic, effective_parameters : float
        Compare `dic` only between fits to the same responses. The lower is the better.
    totals : dict of pandas.DataFrame
        For each likelihood checked, its summed responses by group: the groups' labels, `observed`, and from
        the new data `expected`, `lower` and `upper` (95%), and a two-sided `p_value`.
    discrepancies : dict
        For each, the share of draws in which new data lie further from the model than the data do, by the sum
        over groups of (sqrt(total) - sqrt(its mean))^2, or of squared Pearson residuals where responses may
        be negative. A share near zero says that the model misses something.
    checks : tuple of Check
        One for each discrepancy under 0.01.
    warnings : tuple of str
        What a reader should know before trusting the result.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> joint.assess(fit, draws=200).save("assessment.h5")
    >>> round(joint.Assessment.load("assessment.h5").effective_parameters)
    2
    """

    dic: float
    effective_parameters: float
    totals: dict[str, pd.DataFrame]
    discrepancies: dict[str, float]
    draws: int
    checks: tuple[Check, ...]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(map(str, self.checks))

    def save(self, path: str | Path) -> None:
        """Write it to a file.

        Parameters
        ----------
        path : str or path
            The HDF5 file to write.
        """
        write_state(path, self.to_state(), kind=_KIND)

    @classmethod
    def load(cls, path: str | Path) -> "Assessment":
        """Read a saved assessment.

        Parameters
        ----------
        path : str or path
            A file that `save` wrote.

        Returns
        -------
        Assessment
            As it was saved.
        """
        return cls.from_state(read_state(path, kind=_KIND))

    def to_state(self) -> State:
        return vars(self) | {"checks": checks_state(self.checks)}

    @classmethod
    def from_state(cls, state: State) -> "Assessment":
        restored: State = state | {"checks": restore_checks(state["checks"])}
        return cls(**restored)

    def __str__(self) -> str:
        lines = [f"DIC {self.dic:.1f}, with {self.effective_parameters:.1f} effective parameters"]
        for name, table in self.totals.items():
            inside = table["observed"].between(table["lower"], table["upper"]).sum()
            lines += [
                "",
                f"{name}: {inside:,} of {len(table):,} totals lie in their 95% intervals; "
                f"predictive p-value {self.discrepancies[name]:.3f}",
            ]
            if len(table) <= _SHOWN:
                labels = table.drop(columns=list(_COLUMNS)).astype(str).agg(", ".join, axis=1)
                rows = zip(labels, *(table[column] for column in _COLUMNS), strict=True)
                lines += text_table(("", *_COLUMNS), rows)
        return "\n".join([*lines, *(f"Warning: {warning}" for warning in self.warnings)])


@takes_r_values
def assess(
    fit: JointFit, by: Mapping[str, str | Sequence[str]] | None = None, *, draws: int = 1000, seed: int = 1
) -> Assessment:
    """The DIC of a joint fit, and posterior predictive checks (Gelman, Meng and Stern 1996).

    As the data also made the fit, the checks are lenient.

    Parameters
    ----------
    fit : JointFit
        The fit.
    by : dict, optional
        For each likelihood to check, the columns of its table to sum the responses by, such as `{"boats":
        ["pod", "month"]}`, or `{"boats": ["x", "y"]}` for each cell.
    draws : int
        How many sets of new data to draw.
    seed : int
        It fixes the random draws.

    Returns
    -------
    Assessment
        The DIC, and the observed totals beside those of the new data.

    Examples
    --------
    >>> from densurf import joint
    >>> rng = np.random.default_rng(1)
    >>> plots = pd.DataFrame({"depth": rng.normal(size=100), "side": ["west", "east"] * 50, "area": 2.0})
    >>> plots["seen"] = rng.poisson(10 * np.exp(0.4 * plots["depth"]))
    >>> density = joint.Effects("density", "depth")
    >>> fit = joint.fit([joint.Likelihood("counts", plots, "seen", density + np.log(2))])
    >>> checks = joint.assess(fit, {"counts": "side"}, draws=200)
    >>> list(checks.totals["counts"])
    ['side', 'observed', 'expected', 'lower', 'upper', 'p_value']
    """
    known = {each.name: each for each in fit.live().problem.likelihoods}
    if not isinstance(by, Mapping | None):
        raise InputError('by: give columns for each likelihood to check, as in {"boats": ["pod", "month"]}.')
    totals, discrepancies = {}, {}
    for name, columns in (by or {}).items():
        if name not in known:
            raise InputError(f"The model has no likelihood '{name}' to check. {suggest(str(name), known)}")
        labels = [columns] if isinstance(columns, str) else list(columns)
        totals[name], discrepancies[name] = _checked(fit, known[name], labels, draws, seed)
    found = Assessment(
        *fit.dic(draws, seed=seed), totals, discrepancies, draws, tuple(_misfits(discrepancies))
    )
    announce(found.warnings)
    return found


def _checked(
    fit: JointFit, likelihood: Likelihood, by: list[str], draws: int, seed: int
) -> tuple[pd.DataFrame, float]:
    if isinstance(likelihood.family, WithinCell):
        raise InputError(f"'{likelihood.name}' has no totals to check. Check the counts in its cells.")
    y, weights = observed(likelihood)
    fault, kept = f"a weight of '{likelihood.name}' is not 0 or 1", weights > 0
    refuse(likelihood.table, kept & (weights != 1), fault, "That does not say how to draw new data.")
    if clashing := set(by) & set(_COLUMNS):
        raise InputError(f"by: the result has a column '{clashing.pop()}' of its own. Rename that one.")
    groups, codes = groups_of(likelihood.table[kept], by)
    seen = np.bincount(codes, y[kept])
    new, means, variances = np.stack(list(_replicates(fit, likelihood, codes, draws, seed)), axis=1)
    if likelihood.family.support == "real":
        theirs, ours = (np.sum((each - means) ** 2 / variances, axis=1) for each in (new, seen))
    else:
        theirs, ours = (np.sum((np.sqrt(each) - np.sqrt(means)) ** 2, axis=1) for each in (new, seen))
    tail = np.minimum((new <= seen).sum(axis=0), (new >= seen).sum(axis=0))
    limits = np.quantile(new, (0.025, 0.975), axis=0, method="inverted_cdf")
    columns = (seen, means.mean(axis=0), *limits, np.minimum(2 * (tail + 1) / (draws + 1), 1))
    return groups.assign(**dict(zip(_COLUMNS, columns, strict=True))), float(np.mean(theirs >= ours))


def _replicates(
    fit: JointFit, likelihood: Likelihood, codes: np.ndarray, draws: int, seed: int
) -> Iterator[np.ndarray]:
    """For each draw of the unknowns, (3, groups): new totals, and their means and variances."""
    problem, kept = fit.live().problem, observed(likelihood)[1] > 0
    for number, (theta, latent) in enumerate(fit.posterior(draws, seed)):
        eta = problem.bound[likelihood.name].values(theta, latent)[kept]
        own, family = theta[problem.layout.own[likelihood.name]], likelihood.family
        found = family.sample(stream(seed, draws + number), eta, own), *family.moments(eta, own)
        yield np.array([np.bincount(codes, each) for each in found])


def _misfits(discrepancies: Mapping[str, float]) -> Iterator[Check]:
    for name, share in discrepancies.items():
        if share < _RARE:
            yield Check(
                "predictive",
                f"The totals of '{name}' fit worse than new data do, in {1 - share:.1%} of draws.",
                "They differ between the groups in a way that the model lacks.",
                "Add a term for those groups, or look for effort that is missing or sightings that repeat.",
            )
