"""Samples by several kinds of gear, calibrated against one of them (Kang et al., section 3.1)."""

import unicodedata
from collections.abc import Iterable

from densurf._support.errors import InputError, source_of, suggest
from densurf.bases.columns import complete_column, labels_of
from densurf.joint.expressions import Column, Expression, Scalar, log
from densurf.joint.parts import Likelihood, as_table
from densurf.joint.tables import data_values, refuse
from densurf.likelihoods.gaussian import Gaussian
from densurf.tables.source import TableSource


def calibrated_tows(
    name: str,
    tows: TableSource,
    predictor: Expression,
    *,
    response: str,
    gear: str,
    reference: str,
    sd: float | None = None,
) -> tuple[Likelihood, ...]:
    """The likelihoods of catches whose logs are normal, about the log density or a line through it.

    The `reference` gear measures the density itself. Each other has an `offset`, a `slope` and a `log_sd`,
    named as in "tows surface slope".

    Parameters
    ----------
    name : str
        It begins the name of each gear's source.
    tows : table
        A row for each tow, with the predictor's columns.
    predictor : Expression
        The log of the density.
    response : str
        The column of catches, in the unit of the density. All are above zero.
    gear : str
        The column that names each tow's gear.
    reference : str
        The gear that has no bias.
    sd : float, optional
        The sd of the reference's log catches, where that is known.

    Returns
    -------
    tuple of Likelihood
        The reference's, then the others'.

    Examples
    --------
    >>> import pandas as pd
    >>> from densurf import joint
    >>> tows = pd.DataFrame({"net": ["oblique", "surface"] * 2, "catch": [210, 95, 340, 120]})
    >>> options = {"response": "catch", "gear": "net", "reference": "oblique"}
    >>> [source.name for source in joint.calibrated_tows("tows", tows, joint.Effects("prey"), **options)]
    ['tows oblique', 'tows surface']
    """
    table = as_table(tows, name)
    gears = labels_of(complete_column(table, gear))
    if reference not in gears:
        advice = suggest(str(reference), sorted(set(gears)))
        raise InputError(f"{source_of(table)}: no tow's '{gear}' is the reference, '{reference}'. {advice}")
    _refuse_respelt(gears, f"{source_of(table)}: '{gear}'")
    remedy = "It has no log. For catches with zeros, state a Likelihood with the tweedie family."
    refuse(table, data_values(Column(response), table) <= 0, f"'{response}' is not above zero", remedy)
    sources = []
    for kind in dict.fromkeys([reference, *sorted(gears)]):
        label, mean, family = f"{name} {kind}", predictor, Gaussian(sd=sd)
        if kind != reference:
            mean = Scalar(f"{label} offset") + Scalar(f"{label} slope", 1.0) * predictor
            family = Gaussian()
        rows = table[[other == kind for other in gears]]
        sources.append(Likelihood(label, rows, log(Column(response)), mean, family))
    return tuple(sources)


def _refuse_respelt(gears: Iterable[str], place: str) -> None:
    """A slip of case or punctuation would make a gear of its own, with a calibration of its own."""
    first: dict[str, str] = {}
    for gear in dict.fromkeys(gears):
        plain = "".join(unicodedata.normalize("NFKC", gear).casefold().split()).strip(".,;")
        if first.setdefault(plain, gear) != gear:
            raise InputError(f"{place} has both {first[plain]!r} and {gear!r}. Spell each gear in one way.")
