"""What the SPDE and barrier bases share: their options, and a Matérn field on a mesh.

Both have Q = tau^2 (kappa^2 M + G) C^-1 (kappa^2 M + G), with range = sqrt(8) / kappa and
sd^2 = 1 / (4 pi kappa^2 tau^2). They differ in the matrices M, G and C. Under anisotropy, G is a sum of
three.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import shapely
from scipy import sparse

from densurf._support.arguments import require_number
from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.bases import anisotropy
from densurf.bases.columns import numbers, numbers_everywhere, refuse_outside
from densurf.bases.data_mesh import EDGE_IN_CUTOFFS, mesh_on_data
from densurf.bases.footprint import Footprint
from densurf.bases.mesh import Mesh, checked_mesh
from densurf.bases.meshing import build_mesh, default_edge, extent_of, frame_of
from densurf.bases.options import (
    Names,
    PolygonSource,
    TableSource,
    column_names,
    load_polygon,
    load_table,
    plane_points,
    require_positive,
    source_name,
)
from densurf.bases.protocol import Domain
from densurf.bases.scales import LOG_SD, constrained, require_scale, scale_settings
from densurf.bases.variants import EDGES, LATTICE, SHIFTED, Variants
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision

_LONGEST_IN_EDGES = 1000.0
"""Q's condition number is about the fourth power of the range over the shortest edge."""


@dataclass(frozen=True, eq=False)
class Field:
    """A Matérn field of smoothness 1, linear on each triangle of `mesh`.

    `extent` is the diagonal of the survey's bounding box. `relative_range` (triangles,) multiplies the range
    in each triangle of a barrier model, and is None in a stationary one. `settings` holds the basis's
    `range`, `sd`, `range_prior` and `sd_prior`.
    """

    on: tuple[str, ...]
    mesh: Mesh
    extent: float
    relative_range: np.ndarray | None
    settings: State
    warnings: tuple[str, ...] = ()
    anisotropic: bool = False
    unpenalised: ClassVar[int] = 0

    @cached_property
    def precision(self) -> Precision:
        # Lengths are in units of the spacing, so that the matrices are near 1 in any units.
        mesh, unit = self.mesh, self.mesh.spacing
        factor = 1.0 if self.relative_range is None else self.relative_range**2
        lumped = mesh.lumped_mass(factor) / unit**2
        stiffness = mesh.stiffness(factor)
        mass = _diagonal(lumped) if self.relative_range is None else mesh.mass() / unit**2
        inverse = _diagonal(1 / lumped)

        def kappa_squared(xp: Any, theta: Any) -> Any:
            return 8 * xp.exp(2 * (math.log(unit) - theta[:, 0]))

        def tau_squared(xp: Any, theta: Any) -> Any:
            return xp.exp(-2 * theta[:, 1]) / (4 * math.pi * kappa_squared(xp, theta))

        operators: tuple[sparse.csr_array, ...] = (mass, stiffness)
        if self.anisotropic:
            operators = (mass, *(mesh.stiffness(factor, tensor) for tensor in anisotropy.UNIT_TENSORS))
        pairs = list(combinations_with_replacement(range(len(operators)), 2))

        def operator(xp: Any, theta: Any) -> Any:
            weights = [xp.ones_like(theta[:, 0])]
            if self.anisotropic:
                weights = anisotropy.tensor_weights(xp, theta[:, 2:])
            return xp.stack([kappa_squared(xp, theta), *weights], axis=1)

        def expanded(xp: Any, theta: Any) -> Any:
            weights, tau2 = operator(xp, theta), tau_squared(xp, theta)
            return xp.stack([(1 + (i != j)) * tau2 * weights[:, i] * weights[:, j] for i, j in pairs], axis=1)

        products = [operators[i] @ inverse @ operators[j] for i, j in pairs]
        shortest = unit * math.sqrt(4 / (stiffness.diagonal() / lumped).max())
        return Precision(
            self._parameters(shortest),
            Combination(tuple(sparse.csr_array((each + each.T) / 2) for each in products), expanded),
            (
                (2.0, Combination(operators, operator)),
                (1.0, Combination((inverse,), lambda xp, theta: tau_squared(xp, theta)[:, None])),
            ),
        )

    def design(self, table: pd.DataFrame) -> sparse.csr_array:
        points = numbers(table, self.on)
        matrix, outside = self.mesh.interpolation(points)
        remedy = "Use a mesh that covers them: one built from `max_edge` covers the segments and the grid."
        refuse_outside(table, points, outside, outline=self.mesh.nodes, what="the mesh", remedy=remedy)
        return matrix

    def describe(self, theta: np.ndarray) -> dict[str, float]:
        scales = {"range": math.exp(theta[0]), "sd": math.exp(theta[1])}
        return scales | (anisotropy.ellipse(scales["range"], theta[2:]) if self.anisotropic else {})

    def footprint(self, data: pd.DataFrame) -> Footprint:
        isotropic = Footprint.of_mesh(len(self.mesh.nodes))
        return replace(isotropic, parameters=4, matrices=10) if self.anisotropic else isotropic

    def to_state(self) -> State:
        return {
            "on": list(self.on),
            "mesh": self.mesh.to_state(),
            "extent": self.extent,
            "relative_range": self.relative_range,
            "settings": self.settings,
            "warnings": list(self.warnings),
            "anisotropic": self.anisotropic,
        }

    @classmethod
    def from_state(cls, state: State) -> "Field":
        mesh, extent = Mesh.from_state(state["mesh"]), float(state["extent"])
        return cls(
            tuple(state["on"]),
            mesh,
            extent,
            state["relative_range"],
            state["settings"],
            tuple(state["warnings"]),
            bool(state.get("anisotropic")),
        )

    def _parameters(self, shortest_edge: float) -> tuple[Parameter, ...]:
        spacing = self.mesh.spacing
        extent = max(self.extent, spacing)
        longest = np.clip(_LONGEST_IN_EDGES * shortest_edge, 2 * extent, 20 * extent)
        start = min(max(math.sqrt(2 * spacing * extent / 3), 2 * spacing), extent)
        limits = math.log(spacing / 10), math.log(longest)
        log_range = Parameter("log_range", math.log(start), *limits, role="range")
        scales = constrained(log_range, self.settings), constrained(LOG_SD, self.settings)
        return scales + (anisotropy.PARAMETERS if self.anisotropic else ())


def _two_digits(length: float) -> float:
    return float(f"{length:.2g}")


def _diagonal(values: np.ndarray) -> sparse.csr_array:
    return sparse.diags_array(values, format="csr")


@dataclass(frozen=True, kw_only=True)
class FieldOptions:
    """The keys that `SPDE` and `Barrier` share. Lengths are in the units of the coordinates."""

    name: ClassVar[str]

    max_edge: float | None = None
    extension: float | None = None
    habitat: PolygonSource | None = None
    nodes: TableSource | None = None
    triangles: TableSource | None = None
    range: float | None = None
    sd: float | None = None
    range_prior: tuple[float, float] | None = None
    sd_prior: tuple[float, float] | None = None
    on: Names = ("x", "y")
    anisotropy: bool = False
    cutoff: float | None = None
    shift: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "on", column_names(self, 2))
        require_positive(self, "max_edge", "extension", "cutoff")
        if (self.nodes is None) != (self.triangles is None):
            raise InputError(f"{self.name}: a mesh of your own needs both `nodes` and `triangles`.")
        if self.nodes is not None and (self.max_edge or self.extension or self.cutoff):
            raise InputError(
                f"{self.name}: `max_edge`, `cutoff` and `extension` build a mesh, and `nodes` and "
                "`triangles` give one. Keep one or the other."
            )
        if self.cutoff and self.max_edge and self.cutoff > self.max_edge:
            raise InputError(
                f"{self.name}: `cutoff` is the shortest edge and `max_edge` the longest, but they are "
                f"{self.cutoff:g} and {self.max_edge:g}. Give a `cutoff` of a fifth to a half of `max_edge`."
            )
        require_number(self.shift, f"{self.name}: shift")
        if self.shift and (self.cutoff or self.nodes is not None or not 0 < self.shift <= 1):
            raise InputError(
                f"{self.name}: `shift` moves a lattice, by a share from 0 to 1. It cannot go with a `cutoff` "
                "or with `nodes`."
            )
        require_scale(self, "range")
        require_scale(self, "sd")
        if not isinstance(self.anisotropy, bool | np.bool_):
            raise InputError(
                f"{self.name}: `anisotropy` is {self.anisotropy!r}. Give true, and the ratio of the ranges "
                "and their angle are estimated."
            )

    @classmethod
    def restore(cls, state: State) -> Field:
        return Field.from_state(state)

    def variants(self, term: Field) -> Variants:
        """Meshes of half and twice the nodes, and a lattice whose nodes lie elsewhere."""
        if self.cutoff is not None:
            lengths = {"cutoff": self.cutoff, **({"max_edge": self.max_edge} if self.max_edge else {})}
        else:
            lengths = {"max_edge": self.max_edge or term.mesh.spacing}
        built = {"nodes": None, "triangles": None}
        variants: Variants = {
            name: built | {key: _two_digits(factor * length) for key, length in lengths.items()}
            for name, factor in EDGES.items()
        }
        if self.cutoff is None and self.nodes is None:
            return variants | {SHIFTED: {"shift": 0.0 if self.shift else 1.0}}
        return variants | {LATTICE: built | {"cutoff": None, "max_edge": _two_digits(term.mesh.spacing)}}

    def _stationary(self, domain: Domain) -> tuple[Field, shapely.Geometry | None]:
        """The field without a barrier, and the habitat."""
        on = column_names(self)
        data, points = numbers(domain.data, on), numbers_everywhere(domain, on)
        if extent_of(data) == 0:
            raise InputError(f"{self.name}: the data all lie at one point, so there is no field to fit.")
        habitat = None if self.habitat is None else load_polygon(self.habitat, domain, "habitat")
        if habitat is not None:
            outside = ~shapely.intersects_xy(habitat, data)
            refuse_outside(
                domain.data,
                data,
                outside & (outside.mean() > 0.5),
                outline=shapely.get_coordinates(habitat),
                what=f"the habitat in {source_name(self.habitat, 'the polygon')}",
                remedy="The polygon must be where the animals live, such as the water and not the land.",
            )
        if self.cutoff is not None:
            if EDGE_IN_CUTOFFS * self.cutoff > extent_of(points):
                raise InputError(
                    f"{self.name}: cutoff = {self.cutoff:g} is over half the survey's width. It is in the "
                    f"units of the coordinates; try about {extent_of(points) / 50:.2g}."
                )
            max_edge = self.max_edge or max(default_edge(points, len(data)), EDGE_IN_CUTOFFS * self.cutoff)
            mesh = mesh_on_data(data, frame_of(points, max_edge, habitat, self.extension), self.cutoff)
        elif self.nodes is None or self.triangles is None:
            max_edge = self.max_edge or default_edge(points, len(data))
            mesh = build_mesh(points, max_edge, habitat=habitat, extension=self.extension, shift=self.shift)
        else:
            nodes = load_table(self.nodes, domain, "nodes")
            mesh = checked_mesh(
                plane_points(nodes, on), nodes, load_table(self.triangles, domain, "triangles")
            )
        settings = scale_settings(self, "range", "sd")
        field = Field(on, mesh.spaced_near(data), extent_of(points), None, settings)
        return replace(field, anisotropic=bool(self.anisotropy)), habitat
