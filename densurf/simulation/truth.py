"""The animals that a study sets out to count."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import sparse

from densurf._support.arguments import require_number
from densurf._support.errors import InputError, source_of
from densurf._support.transient import Portable, transient
from densurf.likelihoods.parts import AnyFamily, get_family, offset_part, part_count
from densurf.model.fit import Fit
from densurf.model.grid import Grid
from densurf.simulation.patterns import Clusters, Edge, HotSpots
from densurf.simulation.protocol import Reader
from densurf.simulation.region import Region
from densurf.simulation.surfaces import Matern, surface_of
from densurf.tables.columns import require_columns

Pattern: TypeAlias = Matern | HotSpots | Clusters | Edge
"""These give a shape, and no total."""


class Noise(NamedTuple):
    """A `family` with its parameters `theta`, for responses of which a `share` is counted."""

    family: AnyFamily
    theta: np.ndarray
    share: float = 1.0

    @classmethod
    def of(cls, fit: Fit) -> "Noise":
        """A Horvitz-Thompson total is its count over the chance of detection, and its noise is too."""
        family, counts = fit.problem.family, fit.problem.counts
        theta = fit.optimum.family_theta(fit.problem)
        if not counts.weighted or not theta.size:
            return cls(family, theta)
        if family.support == "counts":
            raise InputError(
                f"The fit's {family.name} family describes Horvitz-Thompson totals, which are noisier than "
                "counts. Give the truth a `family` or a `group_size`, or fit tweedie."
            )
        seen = len(counts.sightings) if counts.response.endswith("groups") else counts.sightings["size"].sum()
        return cls(family, theta, float(seen / fit.observed.sum()))

    def sample(
        self, rng: np.random.Generator, expected: np.ndarray, predictors: np.ndarray | None = None
    ) -> np.ndarray:
        """Responses of these means. A family of several parts takes its shape from their `predictors`."""
        with np.errstate(divide="ignore"):
            eta = np.log(expected / self.share)
        if (parts := part_count(self.family)) > 1:
            predictors = np.zeros((parts, len(eta))) if predictors is None else predictors
            offset = eta - np.log(self.family.moments(predictors.ravel(), self.theta)[0])
            is_offset = np.arange(parts)[:, None] == offset_part(self.family)
            eta = np.where(is_offset, predictors + offset, predictors).ravel()
        return self.share * self.family.sample(rng, eta, self.theta)


@dataclass(frozen=True, eq=False)
class Truth:
    """A density of individuals, and how they gather.

    The true abundance is the integral of the density, and not the Poisson number of animals that it gives.

    Parameters
    ----------
    density : float, str, callable, pattern or Fit
        Individuals per unit of area: a number; a formula in x, y and the grid's covariates; a function of a
        table with those columns; a `Raster`; a `Matern` field; `HotSpots`; `Clusters`; an `Edge`; or a fitted
        model, before its bias correction. A fit over time is surveyed at each time.
    abundance : float, optional
        The total to which each replicate's density is scaled. A random pattern needs one.
    new_field : bool, optional
        Whether each replicate draws a new field, or new places for hot spots. By default all but a fit do. A
        fit's new fields come from the prior of its terms.
    group_size, group_size_sd : float, optional
        The mean size of a group, which is 1 plus a Poisson number, or with an sd a negative binomial one.
    group_size_tail : float, optional
        In place of an sd, the index of a Pareto tail. At 2 or under, the variance is infinite.
    family : Family or str, optional
        Draw each segment's count from this family, with its parameters given, in place of sightings.
        Detection is then known to the estimators. A fit's own family is used unless `group_size` is given.
    region : Region, optional
        Where these animals live, if not in the study's region.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> truth = sim.Truth("exp(-x / 20)", abundance=2000, group_size=2.5)
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> round(sim.Study({"truth": truth}, {"lines": lines}, region=region).survey().abundance)
    2000
    """

    density: float | str | Callable[[pd.DataFrame], Any] | Pattern | Fit
    _: KW_ONLY
    abundance: float | None = None
    new_field: bool | None = None
    group_size: float | None = None
    group_size_sd: float | None = None
    group_size_tail: float | None = None
    family: AnyFamily | str | None = None
    region: Region | None = None

    def __post_init__(self) -> None:
        if not (callable(self.density) or isinstance(self.density, Real | str | Pattern | Fit)):
            raise InputError(
                f"{self.density!r} is not a density. Give a number, a formula, a function, a Raster, a "
                "Matern field, HotSpots, Clusters, an Edge or a fit."
            )
        if self.abundance is not None:
            require_number(self.abundance, "abundance", above=0)
        elif isinstance(self.density, Pattern):
            raise InputError(
                "A field, hot spots, clusters or an edge give only a pattern. Give its total as `abundance`."
            )
        if self.group_size is not None:
            require_number(self.group_size, "group_size", least=1)
            if self.family is not None:
                raise InputError("A `family` draws counts, which have no groups. Give it or `group_size`.")
        if self.group_size_sd is not None:
            if (self.group_size or 1) == 1:
                raise InputError("`group_size_sd` needs a `group_size` above 1.")
            require_number(self.group_size_sd, "group_size_sd", above=np.sqrt(self.mean_size - 1))
        if self.group_size_tail is not None:
            if self.mean_size == 1 or self.group_size_sd is not None:
                raise InputError("`group_size_tail` needs a `group_size` above 1, and no `group_size_sd`.")
            require_number(self.group_size_tail, "group_size_tail", above=1)
        of_groups = isinstance(self.density, Fit) and self.density.problem.counts.response.endswith("groups")
        if of_groups and self.mean_size > 1 and self.abundance is None:
            raise InputError(
                "The fit is of groups, and a truth is a density of individuals. Give their total as "
                "`abundance`: the fit's times `group_size`."
            )
        self.noise()

    @property
    def mean_size(self) -> float:
        return self.group_size or 1.0

    def sizes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """The sizes of `count` groups."""
        others: Any = self.mean_size - 1
        if self.group_size_sd is not None:
            spread = self.group_size_sd**2 / others - 1
            others = rng.gamma(others / spread, spread, count)
        if self.group_size_tail is not None:
            others = others * (self.group_size_tail - 1) * rng.pareto(self.group_size_tail, count)
        return 1.0 + rng.poisson(others, count)

    def noise(self) -> Noise | None:
        """What counts are drawn from. None where groups are sighted."""
        if self.family is not None:
            family = get_family(self.family)
            parameters = family.parameters(np.arange(3.0))
            if free := [each.name.partition("_")[2] or each.name for each in parameters if not each.fixed]:
                raise InputError(f"To draw from the {family.name} family, give its {' and '.join(free)}.")
            noise = Noise(family, np.array([parameter.start for parameter in parameters]))
        elif isinstance(self.density, Fit) and self.group_size is None:
            family = self.density.problem.family
            noise = Noise.of(self.density)
        else:
            return None
        # Only a fit says how the mean divides among several parts.
        if (part_count(family) > 1 and self.family is not None) or family.support not in (
            "counts",
            "non-negative",
        ):
            raise InputError(
                f"Counts cannot be drawn from the {family.name} family. Give the truth a `family` such as "
                "tweedie, poisson or negative_binomial, or a `group_size`."
            )
        return noise


class Populations(NamedTuple):
    """Surface `draws` (batch, size), the `scale` (batch, 1) of each, and its `cells`' totals."""

    draws: np.ndarray
    scale: np.ndarray
    cells: np.ndarray


class Habitat(Portable):
    """A truth on its region, from which populations are drawn.

    A fit over time has a `time` column and the region at each of the times that it `surveyed`. Its `grid` has
    the cells at each time, and its total is the mean over them.
    """

    def __init__(self, truth: Truth, region: Region) -> None:
        self.truth, self.region = truth, region
        self.new_field = not isinstance(truth.density, Fit) if truth.new_field is None else truth.new_field
        self._surface = surface_of(truth.density, region, self.new_field)
        self.time, times, surveyed = times_of(truth)
        self.surveyed = [region.at(self.time, each) for each in surveyed] if self.time else []
        regions = [region.at(self.time, each) for each in times] if self.time else [region]
        self.grid = Grid(joined([each.grid for each in regions]), None, self.time)
        self._patches = joined([each.patches for each in regions])
        self._sums = sparse.block_diag([_sums(each) for each in regions], format="csr")

    def populations(self, rngs: Sequence[np.random.Generator]) -> Populations:
        draws = np.array([self._surface.draw(rng) for rng in rngs])
        cells = np.broadcast_to((self._sums @ self._on_patches(draws).T).T, (len(rngs), self._sums.shape[0]))
        totals = cells.sum(axis=1, keepdims=True) / max(len(self.grid.times), 1)
        if not (totals > 0).all():
            raise InputError("The density is zero all over the region, so there is nothing to estimate.")
        scale = np.ones_like(totals) if self.truth.abundance is None else self.truth.abundance / totals
        return Populations(draws, scale, cells * scale)

    def at(self, table: pd.DataFrame) -> Reader:
        """The unscaled density at a table's rows. One that is negative or not finite is refused."""
        read = self._surface.at(table)

        def checked(draws: np.ndarray) -> np.ndarray:
            with np.errstate(over="ignore"):
                values = read(draws)
            for fault, wrong in (("negative", values < 0), ("missing or infinite", ~np.isfinite(values))):
                if (rows := wrong.any(axis=0)).any():
                    x, y = table[["x", "y"]].to_numpy()[rows][0]
                    raise InputError(
                        f"The density is {fault} at {rows.sum():,} of {rows.size:,} points of "
                        f"{source_of(table)}, such as x = {x:.6g}, y = {y:.6g}. Make it 0 or more everywhere."
                    )
            return values

        return checked

    @transient
    def _on_patches(self) -> Reader:
        return self.at(self._patches)


def times_of(truth: Truth) -> tuple[str | None, list[Any], list[Any]]:
    """The column of a fit over time, all of its times in order, and those that were surveyed."""
    fit = truth.density
    if not isinstance(fit, Fit) or (column := fit.problem.grid.time_column) is None:
        return None, [], []
    grid, segments = fit.problem.grid.table, fit.survey.segments
    times, surveyed = (
        require_columns(table, [column], "`time`", factors=[column])[column].drop_duplicates().sort_values()
        for table in (grid if len(grid) else segments, segments)
    )
    return column if max(len(times), len(surveyed)) > 1 else None, times.tolist(), surveyed.tolist()


def joined(tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The tables of several times as one."""
    if len(tables) == 1:
        return tables[0]
    table = pd.concat(tables, ignore_index=True)
    table.attrs = dict(tables[0].attrs)
    return table


def _sums(region: Region) -> sparse.csr_array:
    """(cells, patches): from densities to each cell's abundance."""
    patches = region.patches
    positions = (patches["cell"].to_numpy(), np.arange(len(patches)))
    return sparse.csr_array((patches["area"].to_numpy(float), positions), (len(region.grid), len(patches)))
