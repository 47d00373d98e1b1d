"""The shapes that a true density can take."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from densurf._support.arguments import require_number, takes_r_values
from densurf._support.errors import InputError
from densurf._support.transient import Portable, transient
from densurf.bases.barrier import Barrier
from densurf.bases.field import Field
from densurf.bases.protocol import Domain
from densurf.bases.spde import SPDE
from densurf.engine.sampling import GaussianSampler
from densurf.model.fit import Fit
from densurf.simulation.patterns import (
    ClusteredSurface,
    Clusters,
    Edge,
    EdgeSurface,
    HotSpots,
    SpottedSurface,
)
from densurf.simulation.protocol import Reader, TrueSurface, bearing_axes
from densurf.simulation.region import Region
from densurf.survey.prepare.rasters import sample_raster
from densurf.tables.formula import Formula
from densurf.tables.read import read_numbers

_EDGES_IN_RANGE = 8
_EDGES_ACROSS = (40, 200)
_LAND_RANGE = 0.05
_COASTAL_REACH = 2


@dataclass(frozen=True, kw_only=True)
class Matern:
    """A random log density that is a Matérn field of smoothness 1. Its `Truth` needs an `abundance`.

    Parameters
    ----------
    range : float
        The distance at which correlation falls to about 0.14, in the unit of the coordinates.
    sd : float
        The standard deviation of the log density.
    anisotropy : float
        How many times `range` the range is along `angle`.
    angle : float
        That bearing, in degrees clockwise from north.
    barrier : bool
        Whether correlation goes round what lies outside the region, and not across it.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> truth = sim.Truth(sim.Matern(range=20, sd=0.8), abundance=2000)
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> round(sim.Study({"truth": truth}, {"lines": lines}, region=region).survey().abundance)
    2000
    """

    range: float
    sd: float = 1.0
    anisotropy: float = 1.0
    angle: float = 0.0
    barrier: bool = False

    def __post_init__(self) -> None:
        for name in ("range", "sd", "anisotropy"):
            require_number(getattr(self, name), name, above=0)
        require_number(self.angle, "angle")


@takes_r_values
@dataclass(frozen=True)
class Raster:
    """True densities from a file, for a `Truth`. It needs the extra `raster`.

    Parameters
    ----------
    path : str or path
        A GeoTIFF or NetCDF file of individuals per unit of area.
    variable : str or int, optional
        Which of several variables or bands to read.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> plane = "+proj=utm +zone=33 +units=km"
    >>> densurf.export_cells(densurf.example_fit(), "density.tif", crs=plane)
    >>> region = sim.Region([[0, 0], [60, 0], [60, 60], [0, 60]], units="km", crs=plane)
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> truth = sim.Truth(sim.Raster("density.tif", "density"))
    >>> round(sim.Study({"mapped": truth}, {"lines": lines}, region=region).survey().abundance, -2)
    2700.0
    """

    path: str | Path
    variable: str | int | None = None

    def __call__(self, table: pd.DataFrame) -> np.ndarray:
        sampled = sample_raster(table, self.path, "density", variable=self.variable, reach=_COASTAL_REACH)
        return sampled["density"].to_numpy(float)


def surface_of(density: Any, region: Region, new_field: bool) -> TrueSurface:
    if isinstance(density, Matern):
        return _Field(density, region)
    if isinstance(density, HotSpots):
        return SpottedSurface(density, region)
    if isinstance(density, Clusters):
        return ClusteredSurface(density, region)
    if isinstance(density, Edge):
        return EdgeSurface(density, region)
    if isinstance(density, Fit):
        return _Fitted(density, region, new_field)
    if isinstance(density, str):
        return _Known(Formula.learn(f"0 + I({density})", region.grid).matrix)
    return _Known(density)


@dataclass(frozen=True)
class _Known:
    """One number, or a function of a table."""

    density: Any

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return np.empty(0)

    def at(self, table: pd.DataFrame) -> Reader:
        values = np.asarray(self.density(table) if callable(self.density) else self.density, dtype=float)
        if values.size not in (1, len(table)):
            raise InputError(
                f"The density gave {values.size:,} values for {len(table):,} rows. Give one a row."
            )
        return lambda draws: np.broadcast_to(values.reshape(1, -1), (1, len(table)))


class _Sampled(Portable):
    """A surface with sparse factors, which cannot be pickled, so that a worker makes its own."""

    def __init__(self, precisions: list[Any]) -> None:
        self._precisions = precisions

    def fields(self, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(self._samplers, self._precisions, strict=True)
        return np.concatenate([[], *(draw(rng.standard_normal((1, q.shape[0])))[0] for draw, q in pairs)])

    @transient
    def _samplers(self) -> list[GaussianSampler]:
        return [GaussianSampler(precision) for precision in self._precisions]


class _Field(_Sampled):
    """Finite elements on a fine mesh of its own, in coordinates that make the field isotropic."""

    def __init__(self, matern: Matern, region: Region) -> None:
        self._axes = bearing_axes(matern.angle) / [1.0, matern.anisotropy]
        points = self._isotropic(region.patches)
        extent = float(np.linalg.norm(np.ptp(points.to_numpy(), axis=0)))
        longest, shortest = (extent / count for count in _EDGES_ACROSS)
        edge = float(np.clip(matern.range / _EDGES_IN_RANGE, shortest, longest))
        if matern.range < 2 * edge:
            raise InputError(
                f"A range of {matern.range:g} is too short to simulate in a region {extent:,.4g} across. "
                f"It is in the unit of the coordinates; give {2 * edge:.2g} or more."
            )
        # The mesh reaches a range beyond the region, so that its rim does not raise the variance inside.
        options: dict[str, Any] = {"max_edge": edge, "extension": min(1.5 * matern.range, 9 * extent)}
        basis: SPDE | Barrier = SPDE(**options)
        if matern.barrier:
            habitat = shapely.transform(region.outline("A barrier field"), lambda each: each @ self._axes)
            basis = Barrier(habitat=habitat, range_fraction=_LAND_RANGE, **options)
        self._term: Field = basis.build(Domain(points, None, read_numbers, shapely.Polygon))
        super().__init__([self._term.precision.combination.at(np.log([matern.range, matern.sd]))])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        return self.fields(rng)

    def at(self, table: pd.DataFrame) -> Reader:
        design = self._term.design(self._isotropic(table))
        return lambda draws: np.exp(design @ draws.T).T

    def _isotropic(self, table: pd.DataFrame) -> pd.DataFrame:
        points = pd.DataFrame(table[["x", "y"]].to_numpy(float) @ self._axes, table.index, ["x", "y"])
        points.attrs = table.attrs
        return points


def predictors_at(fit: Fit, table: pd.DataFrame) -> Callable[[np.ndarray], list[np.ndarray]]:
    """From a fit's latent values (batch, latent) to each part's predictor at a table's rows (batch, rows)."""
    designs = fit.problem.designs(table)
    theta = fit.optimum.theta
    return lambda draws: [fixed @ theta[: fixed.shape[1]] + (design @ draws.T).T for fixed, design in designs]


class _Fitted(_Sampled):
    """A fit's surface at the mode of its terms, or with new ones from their prior."""

    def __init__(self, fit: Fit, region: Region, new_field: bool) -> None:
        ours, theirs = region.plane.units, fit.survey.units
        if (ours.coordinates, ours.area, region.plane.crs) != (
            theirs.coordinates,
            theirs.area,
            fit.survey.crs,
        ):
            raise InputError(
                "The fit and the region differ in units or crs. Make the region like its survey."
            )
        self._fit = fit
        self._problem, self._optimum, model = fit.problem, fit.optimum, fit.problem.model
        terms = zip(model.precisions, model.precision_parameters, strict=True)
        super().__init__([each.combination.at(fit.optimum.theta[own]) for each, own in terms if new_field])

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        fields = self.fields(rng)
        return np.concatenate([fields, self._optimum.latent[len(fields) :]])

    def at(self, table: pd.DataFrame) -> Reader:
        problem = self._problem
        predictors = predictors_at(self._fit, table)

        def read(draws: np.ndarray) -> np.ndarray:
            etas = predictors(draws)
            if problem.parts == 1:  # The mean of a presence is its chance, and not the density.
                return np.asarray(np.exp(etas[0]))
            return problem.family.moments(np.hstack(etas), self._optimum.family_theta(problem))[0]

        return read
