from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
import shapely
from scipy import sparse

from densurf._support.plugins import load_plugin, plugin_names
from densurf.bases.barrier import Barrier
from densurf.bases.by import By
from densurf.bases.columns import numbers
from densurf.bases.conformance import check_basis
from densurf.bases.cyclic import Cyclic
from densurf.bases.exponential import Exponential
from densurf.bases.over_time import OverTime
from densurf.bases.random_intercept import RandomIntercept
from densurf.bases.random_walk import RandomWalk
from densurf.bases.soap import Soap
from densurf.bases.spde import SPDE
from densurf.bases.tensor import Tensor
from densurf.bases.thin_plate import ThinPlate
from densurf.engine.parameter import Parameter
from densurf.engine.precision import Combination, Precision


def water(scale, offset):
    shape = shapely.box(0, 0, 100, 100).difference(shapely.Point(60.5, 40).buffer(2))
    shape = shape.difference(shapely.Polygon([(30, -1), (33, -1), (31, 9)]))
    return shapely.transform(shape, lambda points: points * scale + offset)


# Each takes the scale and the offset of the coordinates.
CASES = {
    "spde": lambda s, o: SPDE(max_edge=15 * s, range_prior=(10 * s, 0.05), sd_prior=(2, 0.05)),
    "spde, default size": lambda s, o: SPDE(),
    "spde, fixed": lambda s, o: SPDE(max_edge=20 * s, range=50 * s, sd=2, habitat=water(s, o)),
    "barrier": lambda s, o: Barrier(max_edge=15 * s, habitat=water(s, o)),
    "spde, anisotropic": lambda s, o: SPDE(max_edge=25 * s, anisotropy=True),
    "barrier, anisotropic": lambda s, o: Barrier(max_edge=25 * s, habitat=water(s, o), anisotropy=True),
    "thin_plate": lambda s, o: ThinPlate(),
    "thin_plate, shrunk": lambda s, o: ThinPlate(k=60, shrink=True),
    "thin_plate, 1-D": lambda s, o: ThinPlate(on="x", k=40),
    "thin_plate, 1-D shrunk": lambda s, o: ThinPlate(on="x", shrink=True),
    "thin_plate, 3-D": lambda s, o: ThinPlate(on=["depth", "day", "year"], k=40),
    "tensor": lambda s, o: Tensor(k=[6, 4]),
    "tensor, shrunk": lambda s, o: Tensor(k=7, shrink=True),
    "tensor, 3 margins": lambda s, o: Tensor(on=["x", "depth", "year"], k=4),
    "tensor, 3 margins shrunk": lambda s, o: Tensor(on=["x", "y", "day"], k=4, shrink=True),
    "soap": lambda s, o: Soap(boundary=water(s, o), k=12, knots=10),
    "random_intercept": lambda s, o: RandomIntercept(on="season", sd_prior=(1, 0.1)),
    "exponential": lambda s, o: Exponential(sites=np.mgrid[:101:20, :101:20].reshape(2, -1).T * s + o),
    "cyclic": lambda s, o: Cyclic(on="day", period=365),
    "random_walk": lambda s, o: RandomWalk(on="year"),
    "random_walk, order 2": lambda s, o: RandomWalk(on="year", order=2),
    "by, factor": lambda s, o: By(term=ThinPlate(k=8), by="season"),
    "by, factor on a mesh": lambda s, o: By(term=SPDE(max_edge=40 * s), by="factor(year)"),
    "by, covariate": lambda s, o: By(term=Tensor(k=4), by="depth"),
    "by, covariate on a mesh": lambda s, o: By(term=SPDE(max_edge=30 * s), by="depth"),
    "over_time": lambda s, o: OverTime(term=ThinPlate(k=8), time="season"),
    "over_time, ar1": lambda s, o: OverTime(term=SPDE(max_edge=30 * s), time="year", correlation="ar1"),
    "over_time, walk": lambda s, o: OverTime(
        term=SPDE(max_edge=40 * s, anisotropy=True), time="year", correlation="random_walk"
    ),
    "over_time, by survey": lambda s, o: OverTime(
        term=ThinPlate(k=6), time="year", correlation="ar1", steps="survey"
    ),
    "over_time, nested": lambda s, o: OverTime(
        term=By(term=ThinPlate(k=5), by="season"), time="year", correlation="ar1"
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_basis_conforms(case):
    check_basis(CASES[case](1, 0), moved=CASES[case])


def test_every_registered_basis_is_checked():
    own = {
        name for name in plugin_names("bases") if load_plugin("bases", name).__module__.startswith("densurf.")
    }
    assert {make(1, 0).name for make in CASES.values()} == own
    assert all(load_plugin("bases", name).name == name for name in own)


@dataclass(frozen=True)
class TrendTerm:
    fault: str
    centre: float
    spread: float
    on: ClassVar = ("x",)
    unpenalised: ClassVar = 0

    @property
    def precision(self):
        entries = {"asymmetric": [[2, 1], [0, 2]], "singular": [[1, 1], [1, 1]]}
        matrix = sparse.csr_array(np.array(entries.get(self.fault, [[2, 1], [1, 2]]), dtype=float))
        kinked = self.fault == "kinked"
        combination = Combination((matrix,), lambda xp, theta: xp.exp(xp.abs(theta) if kinked else theta))
        determinant = ((2.0, combination),) if self.fault == "determinant" else ()
        start = 9.0 if self.fault == "start" else 0.5
        return Precision((Parameter("log_lambda", start, -5, 5),), combination, determinant)

    def design(self, table):
        x = table["x"].fillna(0).to_numpy() if self.fault == "fills" else numbers(table, self.on)[:, 0]
        z = (x - (x.mean() if self.fault == "recentres" else self.centre)) / self.spread
        return np.column_stack([z, z**2, z**3][: 3 if self.fault == "wide" else 2])

    def describe(self, theta):
        return {"lambda": float(np.exp(theta[0]))}

    def to_state(self):
        extra = {"object": object()} if self.fault == "pickles" else {}
        return {"fault": self.fault, "centre": self.centre, "spread": self.spread} | extra


@dataclass(frozen=True)
class Trend:
    """A third party's plugin, with one fault of a choice."""

    name: ClassVar = "trend"
    fault: str = ""

    def build(self, domain):
        x = domain.data["x"]
        centre = {"first row": x.iloc[0], "origin": 50.0}.get(self.fault, x.mean())
        return TrendTerm(self.fault, centre, 30.0 if self.fault == "units" else x.std())

    @classmethod
    def restore(cls, state):
        term = TrendTerm(state["fault"], state["centre"], state["spread"])
        return replace(term, centre=0.0) if term.fault == "forgets" else term


def test_a_sound_plugin_passes():
    assert check_basis(Trend(), moved=lambda scale, offset: Trend()) is None


@pytest.mark.parametrize(
    ("fault", "broken"),
    [
        ("asymmetric", "symmetry"),
        ("singular", "positive definiteness"),
        ("kinked", "coefficients"),
        ("determinant", "determinant"),
        ("start", "parameters"),
        ("fills", "missing values"),
        ("recentres", "row-wise design"),
        ("wide", "design"),
        ("pickles", "state"),
        ("forgets", "state"),
        ("first row", "row order"),
        ("origin", "translation"),
        ("units", "units"),
    ],
)
def test_a_broken_plugin_is_caught(fault, broken):
    with pytest.raises(AssertionError, match=f"\n  {broken}: "):
        check_basis(Trend(fault), moved=lambda scale, offset: Trend(fault))


@pytest.mark.parametrize(
    "wrapped", [By(term=Trend(), by="season"), OverTime(term=Trend(), time="year", correlation="ar1")]
)
def test_a_third_partys_basis_can_be_wrapped(wrapped, monkeypatch):
    asked = []
    monkeypatch.setattr("densurf.bases.wrapper.load_plugin", lambda *key: asked.append(key) or Trend)
    check_basis(wrapped)
    assert asked == [("bases", "trend")]
