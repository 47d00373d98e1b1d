"""What holds for any survey and model. Each seed draws a small survey, terms, a family and a method."""

import itertools
import json
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import shapely

import densurf
from densurf.engine.cpu.backend import CpuBackend
from densurf.results.report import document

pytestmark = pytest.mark.filterwarnings("ignore::densurf.DensurfWarning")
SIDE, REACH, YEARS = 40.0, 0.5, (2019, 2020, 2022)
ISLAND = shapely.box(18.2, 10.2, 21.3, 23.7)
WATER = shapely.box(-1, -1, SIDE + 1, SIDE + 1.5) - ISLAND
TERMS = {
    "none": lambda f: [],
    "spde": lambda f: [densurf.SPDE(max_edge=8 * f.scale)],
    "barrier": lambda f: [densurf.Barrier(max_edge=8 * f.scale, habitat=f.water)],
    "thin_plate": lambda f: [densurf.ThinPlate(k=15), densurf.Cyclic(on="hour", period=24, k=5)],
    "tensor": lambda f: [densurf.Tensor(k=4), densurf.RandomWalk(on="year")],
    "soap": lambda f: [densurf.Soap(boundary=f.water, k=8, knots=10)],
    "exponential": lambda f: [densurf.Exponential(sites=f.moved(np.mgrid[3:40:8, 2:40:9].reshape(2, -1).T))],
    "by": lambda f: [densurf.By(term=densurf.ThinPlate(k=8, shrink=True), by="habitat")],
    "over_time": lambda f: [
        densurf.OverTime(term=densurf.SPDE(max_edge=13 * f.scale), time="year", correlation="ar1")
    ],
    "mixed": lambda f: [
        densurf.SPDE(max_edge=10 * f.scale),
        densurf.ThinPlate(on="depth", k=5),
        densurf.RandomIntercept(on="habitat"),
    ],
}
FAMILIES = ("tweedie", "poisson", "negative_binomial", "delta_gamma", "delta_lognormal")
QUICK = range(len(TERMS))


@dataclass(frozen=True)
class Frame:
    """A way to write a survey down: `scale` of its `unit` make a km."""

    unit: str = "km"
    scale: float = 1.0
    origin: tuple = (0.0, 0.0)
    shuffled: bool = False

    def moved(self, points):
        return points * self.scale + self.origin

    @property
    def water(self):
        return shapely.transform(WATER, self.moved)

    def written(self, table, transect):
        powers = {"distance": 1, "area": 2, "Effort": int(transect == "line")}
        table = table.assign(
            **{name: table[name] * self.scale ** powers[name] for name in powers.keys() & set(table)}
        )
        if "x" in table:
            table[["x", "y"]] = self.moved(table[["x", "y"]].to_numpy())
        return table.sample(frac=1, random_state=2) if self.shuffled else table


FRAMES = {
    "metres": Frame("m", 1000.0),
    "nautical miles": Frame("nmi", 1 / 1.852),
    "moved": Frame(origin=(-4321.0, 7654.3)),
    "shuffled": Frame(shuffled=True),
}


def places(rng, count):
    points = rng.uniform(0, SIDE, (2 * count, 2))
    x, y = points[~shapely.dwithin(ISLAND, shapely.points(points), 0.5)][:count].T
    depth, hour, habitat = (
        rng.uniform(10, 90, count),
        rng.uniform(0, 24, count),
        rng.choice(list("abc"), count),
    )
    return pd.DataFrame({"x": x, "y": y, "depth": depth, "hour": hour, "habitat": habitat})


def tables(rng, transect):
    count, phases = rng.integers(120, 180), rng.uniform(0, 6, 2)
    segments = places(rng, count).assign(year=rng.choice(YEARS, count), sea=rng.integers(0, 4, count))
    segments["Sample.Label"], segments["Transect.Label"] = np.arange(count), segments["x"] // 4
    effort = rng.integers(1, 4, count) if transect == "point" else rng.uniform(1, 3, count)
    segments["area" if transect == "plot" else "Effort"] = effort
    surface = np.sin(segments["x"] / 8 + phases[0]) + np.cos(segments["y"] / 9 + phases[1])
    groups = rng.poisson(effort * np.exp(surface + segments["depth"] / 100 - 0.5) * rng.gamma(5, 0.2, count))
    seen = segments.loc[segments.index.repeat(groups), ["Sample.Label", "sea"]].reset_index(drop=True)
    seen["size"] = 1 + rng.poisson(0.7, len(seen))
    if transect != "plot":
        offsets = rng.normal(size=(len(seen), 1 + (transect == "point")))
        seen["distance"] = np.linalg.norm(offsets, axis=1) * 0.25 * np.exp(-0.1 * seen["sea"])
    grid = places(rng, 60).assign(
        area=rng.uniform(10, 40, 60), zone=rng.choice(["north", "mid", "south"], 60)
    )
    return {"segments": segments, "observations": seen, "grid": grid}


def fresh_fit(seed, frame):
    rng = np.random.default_rng(seed)
    transect, terms = (
        str(rng.choice(["line", "point", "plot"])),
        list(TERMS.values())[seed % len(TERMS)](frame),
    )
    given = {name: frame.written(table, transect) for name, table in tables(rng, transect).items()}
    survey = densurf.read_survey(**given, transect=transect, regions="zone", units=frame.unit)
    choices = {
        "family": FAMILIES,
        "method": ("ml", "reml"),
        "formula": ("1", "log(depth)"),
        "response": ("individuals", "groups"),
    }
    options = {key: str(rng.choice(values)) for key, values in choices.items()}
    if transect != "plot":
        key, formula = str(rng.choice(["half_normal", "hazard_rate"])), str(rng.choice(["1", "sea"]))
        options["detection"] = densurf.fit_detection(
            survey, key=key, formula=formula, truncation=REACH * frame.scale
        )
    multipliers = {"availability": densurf.Multiplier(0.8, cv=0.05)}
    return densurf.fit(survey, *terms, time="year", multipliers=multipliers, **options)


@cache
def fit_of(seed):
    return fresh_fit(seed, Frame())


def figures(fit):
    """Abundances, then CVs: of the whole, each region and time, the design, and each cell."""
    totals = [fit.abundance(), *map(fit.abundance, ("north", "mid", "south"))]
    totals += [*(fit.abundance(time=year) for year in YEARS), densurf.design_based(fit.survey, fit.detection)]
    cells = fit.cells.sort_values(["year", "depth"])
    return [np.append([getattr(each, name) for each in totals], cells[name]) for name in ("abundance", "cv")]


def assert_invariant(seed, frame):
    (abundance, cv), expected = figures(fresh_fit(seed, frame)), figures(fit_of(seed))
    np.testing.assert_allclose(abundance, expected[0], rtol=2e-4, equal_nan=False)
    np.testing.assert_allclose(cv, expected[1], rtol=2e-3, equal_nan=False)


@pytest.mark.parametrize("seed", QUICK)
def test_units_origin_and_row_order_change_nothing(seed):
    unit = FRAMES["metres" if seed % 2 else "nautical miles"]
    assert_invariant(seed, replace(unit, origin=(-4321.0 * unit.scale, 7654.3 * unit.scale), shuffled=True))


@pytest.mark.study
@pytest.mark.parametrize(("seed", "frame"), list(itertools.product(range(10, 40), FRAMES)))
def test_each_alone_on_more_surveys(seed, frame):
    assert_invariant(seed, FRAMES[frame])


@pytest.mark.parametrize("seed", QUICK[::2])
def test_the_size_of_a_batch_changes_nothing(seed, monkeypatch):
    kind = ("parametric", "nonparametric")[seed % 4 // 2]
    expected = densurf.bootstrap(fit_of(seed), 5, kind=kind).replicates
    monkeypatch.setattr(CpuBackend, "capacity", lambda *_: 1 + seed % 3)
    fit = fresh_fit(seed, Frame())
    np.testing.assert_allclose(figures(fit), figures(fit_of(seed)), rtol=1e-4)
    pd.testing.assert_frame_equal(densurf.bootstrap(fit, 5, kind=kind).replicates, expected, rtol=1e-3)


@pytest.mark.parametrize("seed", QUICK)
def test_any_partition_sums_to_the_total_and_so_does_its_covariance(seed):
    fit, cut = fit_of(seed), np.random.default_rng(seed).uniform(10, 30)
    whole, halves = (
        fit.abundance(),
        {"west": shapely.box(-1, -1, cut, 41), "east": shapely.box(cut, -1, 41, 41)},
    )
    assert fit.cells["abundance"].sum() / len(YEARS) == pytest.approx(whole.abundance, rel=1e-12)
    for parts, copies in (
        (densurf.totals(fit), 1),
        (densurf.totals(fit, halves), 1),
        (densurf.totals(fit, by="time"), len(YEARS)),
    ):
        sums = parts.table[["abundance", "plug_in"]].sum() / copies
        assert list(sums) == pytest.approx([whole.abundance, whole.plug_in], rel=1e-12)
        assert np.sqrt(parts.covariance.to_numpy().sum()) / copies == pytest.approx(
            whole.abundance * whole.cv, rel=1e-4
        )


@pytest.mark.parametrize("seed", QUICK)
def test_saving_and_loading_keeps_the_summary_and_the_predictions(seed, tmp_path, monkeypatch):
    monkeypatch.setattr(document, "write_report", lambda _, path: path.touch())  # It takes seconds to draw.
    fit = fit_of(seed)
    results = densurf.Results(fit.survey, {"model": densurf.bootstrap(fit, 2) if seed % 3 == 0 else fit})
    results.save(tmp_path)
    loaded = densurf.load(tmp_path)
    assert json.dumps(loaded.summary()) == json.dumps(results.summary())
    pd.testing.assert_frame_equal(loaded.cells, results.cells, check_exact=True)
    elsewhere = places(np.random.default_rng(seed), 30).assign(area=5.0, zone="mid")
    elsewhere = elsewhere[elsewhere[["x", "y"]].sub(SIDE / 2).abs().max(axis=1) < 16]
    expected, found = (each.predict(elsewhere) for each in (fit, loaded.fits["model"]))
    pd.testing.assert_frame_equal(found.cells, expected.cells, rtol=1e-9)
    assert found.abundance().cv == pytest.approx(expected.abundance().cv, rel=1e-9)
