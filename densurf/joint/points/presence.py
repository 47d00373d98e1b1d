"""Presence-only points, as a Poisson process that effort has thinned.

With the intensity m = exp(predictor), and the effort E and area A of each cell, the log-likelihood is

    sum over points of log(E m(point)) - sum over cells of A E m(cell)        (Simpson et al. 2016).

Up to a constant, that is the Poisson log-likelihood of the number of points in each cell, plus
log(m(point) / m(its cell)) for each point. Both parts are linear in the unknowns where the predictor is, and
effort enters the first alone, so that draws of effort and of new counts need nothing of their own.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely

from densurf._support.errors import InputError, announce, listed, source_of
from densurf._support.reporting import shown
from densurf.bases.traits import traits
from densurf.engine.backend import Array, Mathematics
from densurf.engine.family import Derivatives
from densurf.joint.expressions import Column, Expression, as_expression, log
from densurf.joint.layout import Layout
from densurf.joint.parts import Likelihood
from densurf.joint.points.cells import quartered
from densurf.joint.tables import keys_of
from densurf.joint.terms import uses
from densurf.likelihoods.poisson import Poisson
from densurf.model.check import Check
from densurf.survey.coordinates import PLANAR
from densurf.survey.prepare.effort import CUT_AT
from densurf.survey.prepare.outlines import Outlines, positions_beside, read_located
from densurf.tables.columns import find_column, require_columns
from densurf.tables.findings import Findings
from densurf.tables.source import TableSource

COUNT = "sightings"
"""The column that is added to the cells, with the number of points in each."""
_WIDEST_CELL = 0.5
"""The side of a cell, in edges of the mesh, beyond which its centre no longer stands for the field in it."""


def presence_only(
    name: str,
    points: TableSource,
    cells: TableSource,
    predictor: Expression,
    *,
    effort: str = "effort",
    on: str | Sequence[str] = (),
    exact: str | Sequence[str] = (),
) -> tuple[Likelihood, ...]:
    """The likelihood of sightings that come with no record of absences.

    Parameters
    ----------
    name : str
        The likelihood's, as `refit` and `assess` take it.
    points : table or path
        A row for each sighting, with its position.
    cells : table or path
        All the ground that could have been searched, with `x`, `y`, `area`, the effort and covariates. A cell
        with no effort is left out of the likelihood, and a point in one is refused.
    predictor : Expression
        The log of the sightings expected for a unit of effort and of area. It is the log of the true
        intensity, plus any covariates of effort, plus the log of any chance of detection.
    effort : str
        The cells' column of effort, as from `search_effort`.
    on : str or sequence of str
        Columns of both tables, such as the mark and the month, where the cells are listed for each value.
    exact : str or sequence of str
        Columns to read at each point, such as `("x", "y")`, which need `mesh_cells(split=True)`. For the
        rest, a point takes its cell's value.

    Returns
    -------
    tuple of Likelihood
        Give it to `fit` as one of the likelihoods.

    Examples
    --------
    >>> from densurf import joint
    >>> cells = densurf.example_survey().grid.assign(effort=2.0)
    >>> points = pd.DataFrame(np.random.default_rng(1).uniform(0, 60, (72, 2)), columns=["x", "y"])
    >>> fit = joint.fit([joint.presence_only("boats", points, cells, joint.Scalar("rate"))])
    >>> round(np.exp(fit.coefficients["estimate"].item()).item(), 3)
    0.01
    """
    on, exact = ([each] if isinstance(each, str) else list(each) for each in (on, exact))
    cut_at = getattr(cells, "attrs", {}).get(CUT_AT) if effort == "effort" else None
    points, cells = read_located(points, f"the points of {name}"), read_located(cells, name)
    findings = Findings()
    if cut_at is not None and len(points) > cut_at:
        findings.warnings.append(
            f"{name}: there are {len(points):,} points, but the effort was cut at {cut_at:,} first "
            "sightings. The later ones inflate the intensity. Keep only those that first_sightings returns."
        )
    searched = _effort(cells, effort, findings)
    outlines, positions = Outlines.of(cells), positions_beside(points, cells, findings)
    points = points.assign(x=positions[:, 0], y=positions[:, 1])
    row = _rows(points, cells, outlines, on, findings)
    findings.refuse(
        points,
        searched[row] == 0,
        f"a sighting lies where '{effort}' is zero",
        "Nothing can be seen where nobody looks. Check its position and time, add the effort that is "
        "missing, or widen the field of view.",
    )
    findings.settle()
    announce(findings.warnings)
    cells[COUNT] = np.bincount(row, minlength=len(cells)).astype(float)
    restate = partial(presence_only, name, points, predictor=predictor, effort=effort, on=on, exact=exact)
    counts = _counts(name, cells, as_expression(predictor), Column(effort), restate)
    if not exact:
        return (counts,)
    side = float(np.sqrt(np.median(shapely.area(outlines.polygons[outlines.place[row]]))))
    return counts, _within_cells(name, points, cells.iloc[row], as_expression(predictor), exact, side)


@dataclass(frozen=True, eq=False)
class CellCounts(Likelihood):
    """The points in each cell. `restate` gives the likelihoods of the same points on other cells."""

    _: KW_ONLY
    restate: Callable[[pd.DataFrame], tuple[Likelihood, ...]]

    def finer(self) -> tuple[Likelihood, ...]:
        return self.restate(quartered(self.table.drop(columns=COUNT)))


@dataclass(frozen=True)
class WithinCell(Poisson):
    """A point adds its predictor to the log-likelihood. `side` is that of the cells that hold the points.

    New data are counts in the cells, with no positions inside them, so that every draw here is zero.
    """

    side: float
    name: ClassVar[str] = "within_cell"
    measured: ClassVar[bool] = False

    def loss(self, ops: Mathematics, y: Array, eta: Array, theta: Array) -> Derivatives:
        zero = ops.xp.zeros_like(eta)
        return Derivatives(-y * eta, zero - y, zero, zero)

    def sample(self, rng: np.random.Generator, eta: np.ndarray, theta: np.ndarray) -> np.ndarray:
        return np.zeros_like(eta)

    def checks(self, likelihood: Likelihood, layout: Layout) -> Iterator[Check]:
        for unknown in uses([(likelihood.predictor, likelihood.table)]):
            term = layout.terms.get(unknown.name)
            if term is None:
                continue
            mesh = traits(term).mesh
            moves = any(_of_cell(column) in likelihood.table for column in term.on)
            if mesh is not None and moves and self.side > _WIDEST_CELL * mesh.spacing:
                yield Check(
                    "integration",
                    f"The cells of '{likelihood.name}' are {shown(self.side)} wide, and the edges of the "
                    f"mesh of '{unknown.name}' are {shown(mesh.spacing)}.",
                    "With exact positions, cells so wide make the intensity too high wherever effort drops "
                    "from one cell to the next.",
                    "Use mesh_cells(split=True) or a finer grid, or leave out `exact`.",
                )


def _effort(cells: pd.DataFrame, effort: str, findings: Findings) -> np.ndarray:
    """Each cell's, from a table that is fit to integrate over."""
    sizes = require_columns(cells, ["area", effort], "a point process", numeric=True)
    findings.refuse(cells, sizes["area"] <= 0, "'area' is not above zero", "Correct it, or remove the cell.")
    findings.refuse(cells, sizes[effort] < 0, f"'{effort}' is negative", "Correct it.")
    if find_column(cells, COUNT):
        raise InputError(f"{source_of(cells)}: its column '{COUNT}' would be overwritten. Rename it.")
    return sizes[effort].to_numpy()


def _counts(
    name: str, cells: pd.DataFrame, predictor: Expression, effort: Column, restate: Callable[..., Any]
) -> Likelihood:
    # 0 ** x is 1 at zero and 0 above it. So any draw of the effort may leave a cell out, but one that leaves
    # out a cell with a sighting takes the log of zero, and is refused.
    unsearched = 0.0**effort
    offset = log(Column("area") * (effort + unsearched * 0.0 ** Column(COUNT)))
    return CellCounts(
        name, cells, COUNT, predictor + offset, Poisson(), weights=1 - unsearched, restate=restate
    )


def _within_cells(
    name: str, points: pd.DataFrame, cells: pd.DataFrame, predictor: Expression, exact: list[str], side: float
) -> Likelihood:
    """`cells` has each point's row."""
    own, theirs = (require_columns(table, exact, "exact") for table in (points, cells))
    table = cells.drop(columns=[find_column(cells, column) for column in exact]).set_axis(points.index)
    for column in exact:
        table[column], table[_of_cell(column)] = own[column].array, theirs[column].array
    table.attrs = dict(points.attrs)
    at_cell = predictor.at(**{column: _of_cell(column) for column in exact})
    return Likelihood(f"{name} positions", table, 1.0, predictor - at_cell, WithinCell(side))


def _of_cell(column: str) -> str:
    return f"{column} of the cell"


def _rows(
    points: pd.DataFrame, cells: pd.DataFrame, outlines: Outlines, on: list[str], findings: Findings
) -> np.ndarray:
    """Each point's position among the rows of the cells."""
    place = outlines.holding(points[list(PLANAR)].to_numpy())
    remedy = "Check its position, and that both tables are in one unit; or extend the cells."
    findings.refuse(points, place < 0, f"a sighting lies in no cell of {source_of(cells)}", remedy)
    for table in (points, cells):
        require_columns(table, on, "on", factors=on)
    codes, labels = keys_of(cells, on).factorize()
    known = pd.MultiIndex.from_arrays([outlines.place, codes])
    remedy = "If it is listed for each mark or period, name those columns in `on`."
    findings.refuse(cells, known.duplicated(), "an earlier cell is repeated", remedy)
    findings.settle()
    row = known.get_indexer(pd.MultiIndex.from_arrays([place, labels.get_indexer(keys_of(points, on))]))
    cause = f"a sighting's cell has no effort for its {listed(on)}"
    findings.refuse(points, row < 0, cause, "Check the spelling, or add the effort that is missing.")
    findings.settle()
    return np.asarray(row)
