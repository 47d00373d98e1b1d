"""A Gaussian field at a set of sites, with covariance sd^2 exp(-distance / range).

The inverse correlation is no finite sum of fixed matrices. But it is analytic in the log of the range, so a
Chebyshev series gives it to about ten digits, and the series has the engine's form.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from scipy import fft, sparse
from scipy.spatial import KDTree, distance

from densurf._support.arguments import takes_r_values
from densurf._support.errors import InputError, rows_of, source_of
from densurf._support.state import State
from densurf.bases.columns import numbers, numbers_everywhere
from densurf.bases.options import Names, TableSource, column_names, load_table, plane_points, require_whole
from densurf.bases.protocol import Domain
from densurf.bases.scales import LOG_SD, constrained, require_scale, scale_settings
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision

_MOST_DENSE = 300
_NODES = 128
_NEGLIGIBLE = 1e-11
_MARGIN = 1.02
"""The series reaches beyond the range's bounds, since an arccosine has no slope at its ends."""


@dataclass(frozen=True, eq=False)
class _Sites:
    """`sites` (count, 2) are distinct and sorted.

    A point takes the value of the nearest, if within `reach`.
    """

    on: tuple[str, ...]
    sites: np.ndarray
    reach: float
    neighbours: int | None
    settings: State
    unpenalised: ClassVar[int] = 0
    truncated: ClassVar[bool] = False

    @cached_property
    def precision(self) -> Precision:
        gaps = _gaps(self.sites)
        extent = float(np.linalg.norm(np.ptp(self.sites, axis=0)))
        spacing = float(np.median(gaps))
        limits = math.log(spacing / 10), math.log(20 * extent)
        log_range = constrained(
            Parameter("log_range", math.log(spacing * extent) / 2, *limits, role="range"), self.settings
        )
        centre = (log_range.upper + log_range.lower) / 2
        half = (log_range.upper - log_range.lower) / 2 * _MARGIN
        count = 1 if log_range.fixed else _NODES
        ranges = np.exp(centre + half * np.cos(np.pi * (np.arange(count) + 0.5) / count))
        matrices, logs = _series([self._inverse(each, spacing) for each in ranges])

        def polynomials(xp: Any, theta: Any) -> Any:
            # A recurrence takes JAX several seconds to compile.
            angle = xp.acos((theta[:, :1] - centre) / (half or 1.0))
            return xp.cos(angle * xp.asarray(np.arange(float(len(matrices)))))

        def scale(xp: Any, theta: Any) -> Any:
            return (1 + xp.exp(theta[:, :1]) / spacing) * xp.exp(-2 * theta[:, 1:2])

        def mean_eigenvalue(xp: Any, theta: Any) -> Any:
            series = xp.sum(polynomials(xp, theta) * xp.asarray(logs), axis=1, keepdims=True)
            return scale(xp, theta) * xp.exp(series)

        return Precision(
            (log_range, constrained(LOG_SD, self.settings)),
            Combination(matrices, lambda xp, theta: scale(xp, theta) * polynomials(xp, theta)),
            ((float(len(self.sites)), Combination((sparse.eye_array(1, format="csr"),), mean_eigenvalue)),),
        )

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        gaps, nearest = KDTree(self.sites).query(numbers(table, self.on))
        if (far := gaps > self.reach).any():
            raise InputError(
                f"{source_of(table)}: the exponential field has no site at {rows_of(table, far)}; the "
                f"nearest is up to {gaps.max():.3g} away. Check the units, or give `sites` that cover them."
            )
        return sparse.eye_array(len(self.sites), format="csr")[nearest]

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        return {"range": math.exp(theta[0]), "sd": math.exp(theta[1])}

    def to_state(self) -> State:
        return {"on": list(self.on)} | {
            key: getattr(self, key) for key in ("sites", "reach", "neighbours", "settings")
        }

    def _inverse(self, length: float, spacing: float) -> tuple[Any, float]:
        """The inverse correlation over 1 + length / spacing, which keeps it near 1, and its mean log
        eigenvalue.
        """
        scale = 1 + length / spacing
        if self.neighbours is None:
            correlation = np.exp(-distance.cdist(self.sites, self.sites) / length)
            return np.linalg.inv(scale * correlation), -np.linalg.slogdet(scale * correlation)[1] / len(
                self.sites
            )
        # Vecchia (1988): regress each site on its nearest earlier ones, with independent residuals.
        earlier, between, to_own = self._conditioning
        (count, width), toward = earlier.shape, np.exp(-to_own / length)
        weights = np.linalg.solve(np.exp(-between / length), toward[..., None])[..., 0]
        variances = scale * (1 - np.sum(weights * toward, axis=1))
        where = np.repeat(np.arange(count), width), earlier.ravel()
        residuals = sparse.eye_array(count) - sparse.csr_array((weights.ravel(), where), (count, count))
        return residuals.T @ sparse.diags_array(1 / variances) @ residuals, -float(np.log(variances).mean())

    @cached_property
    def _conditioning(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Each site's earlier neighbours, and their distances from each other and from it.

        Absent ones are infinite.
        """
        count = len(self.sites)
        width = min(self.neighbours or 1, len(self.sites) - 1)
        earlier = np.zeros((count, width), dtype=int)
        to_own = np.full((count, width), np.inf)
        for site in range(1, count):
            gaps = np.linalg.norm(self.sites[:site] - self.sites[site], axis=1)
            # Rounding decides no tie on a lattice.
            chosen = np.argsort(np.round(gaps / gaps.max(), 9), kind="stable")[:width]
            earlier[site, : len(chosen)], to_own[site, : len(chosen)] = chosen, gaps[chosen]
        points = self.sites[earlier]
        absent = np.isinf(to_own)
        between = np.linalg.norm(points[:, :, None] - points[:, None], axis=-1)
        between[(absent[:, :, None] | absent[:, None]) & ~np.eye(width, dtype=bool)] = np.inf
        return earlier, between, to_own


@takes_r_values
@dataclass(frozen=True, kw_only=True)
class Exponential:
    """A field with correlation exp(-distance / range), which is 0.05 at three times the range.

    Parameters
    ----------
    on : pair of str
        The columns of the coordinates.
    sites : table or path, optional
        Where the field has values, such as the centres of cells. Each point takes the value of the nearest.
        The default is the distinct points of the data and the grid.
    neighbours : int, optional
        Use Vecchia's sparse approximation with this many, such as 15, for thousands of sites. Without it the
        precision is dense and exact, for up to 300 sites.
    range, sd : float, optional
        Hold these fixed.
    range_prior, sd_prior : pair of float, optional
        Penalised-complexity priors. `(r, p)` says P(range < r) = p, and `(s, p)` says P(sd > s) = p.

    Examples
    --------
    >>> survey = densurf.example_survey()
    >>> detection = densurf.fit_detection(survey, truncation=1.0)
    >>> sites = pd.DataFrame([(x, y) for x in range(5, 60, 10) for y in range(5, 60, 10)], columns=["x", "y"])
    >>> list(densurf.fit(survey, densurf.Exponential(sites=sites), detection=detection).terms)
    ['exponential(x, y)']
    """

    name: ClassVar[str] = "exponential"

    on: Names = ("x", "y")
    sites: TableSource | None = None
    neighbours: int | None = None
    range: float | None = None
    sd: float | None = None
    range_prior: tuple[float, float] | None = None
    sd_prior: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 2))
        require_scale(self, "range")
        require_scale(self, "sd")
        if self.neighbours is not None:
            require_whole(self, "neighbours", self.neighbours, 1)

    def build(self, domain: Domain) -> _Sites:
        on = column_names(self)
        given = self.sites
        points = (
            numbers_everywhere(domain, on)
            if given is None
            else plane_points(load_table(given, domain, "sites"), on)
        )
        sites = np.unique(points, axis=0)
        if len(sites) < 2 or (len(sites) > _MOST_DENSE and self.neighbours is None):
            raise InputError(
                f"exponential: there are {len(sites):,} sites, and a dense covariance takes from 2 to "
                f"{_MOST_DENSE}. For more, give `neighbours=15`, or fewer `sites`, or use the spde basis."
            )
        gaps = _gaps(sites)
        extent = np.ptp(sites, axis=0).max()
        if gaps.min() < 1e-6 * extent:
            raise InputError(
                f"exponential: two sites near {sites[gaps.argmin()].tolist()} are only {gaps.min():.3g} "
                "apart. Give them the same coordinates, or give `sites`."
            )
        reach = 1e-7 * extent if given is None else 1.5 * gaps.max()
        return _Sites(on, sites, float(reach), self.neighbours, scale_settings(self, "range", "sd"))

    @classmethod
    def restore(cls, state: State) -> _Sites:
        return _Sites(
            tuple(state["on"]), *(state[key] for key in ("sites", "reach", "neighbours", "settings"))
        )


def _gaps(sites: np.ndarray) -> np.ndarray:
    """Each site's distance from the nearest other."""
    return np.asarray(KDTree(sites).query(sites, 2)[0][:, 1])


def _series(at_nodes: list[tuple[Any, float]]) -> tuple[tuple[sparse.csr_array, ...], np.ndarray]:
    """The Chebyshev coefficients of a symmetric matrix and a number, from their values at the nodes."""
    matrices = [sparse.csr_array((matrix + matrix.T) / 2) for matrix, _ in at_nodes]
    pattern = sparse.coo_array(sum(abs(matrix) for matrix in matrices))
    where = pattern.row, pattern.col
    values = np.array([[*matrix[where], log] for matrix, (_, log) in zip(matrices, at_nodes, strict=True)])
    series = fft.dct(values, axis=0) / len(values)
    series[0] /= 2
    sizes = np.abs(series).max(axis=1)
    series = series[: np.flatnonzero(sizes > _NEGLIGIBLE * sizes.max())[-1] + 1]
    return tuple(sparse.csr_array((each[:-1], where), pattern.shape) for each in series), series[:, -1]
