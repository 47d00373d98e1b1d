"""Terms and families against mgcv 1.8-41 and TMB 1.9.2, on surveys simulated here.

The numbers are what those programs gave for these data. mgcv's formulas stand beside them, each with
offset(log(area)), nb() and ten even knots on the hours. The TMB models had the same mesh, and an AR(1) field
for every year from the first to the last.
"""

import itertools

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import special

import densurf
from densurf import SPDE, By, Cyclic, OverTime, RandomIntercept, ThinPlate

pytestmark = pytest.mark.filterwarnings("ignore::densurf._support.errors.DensurfWarning")

SITES = [f"s{number}" for number in range(15)]
SITE, HOUR = RandomIntercept(on="site"), Cyclic(on="hour", period=24)
BY_SEASON, BY_Z = By(term=ThinPlate(on="depth"), by="season"), By(term=ThinPlate(on="y"), by="z")
INTERACTIONS = "hab * season + factor(yr) * z + poly(depth, 2)"

NODES = np.array(list(itertools.product(np.linspace(-20, 120, 7), repeat=2)))
CORNERS = np.arange(49).reshape(7, 7)[:-1, :-1]
FIELD = SPDE(
    nodes=NODES, triangles=(CORNERS.reshape(-1, 1, 1) + np.array([[0, 1, 8], [0, 8, 7]])).reshape(-1, 3)
)
YEARLY, LINKED = OverTime(term=FIELD, time="year"), OverTime(term=FIELD, time="year", correlation="ar1")
VESSEL = RandomIntercept(on="vessel", absent="zero")


def places(rng, count):
    ranges = {"x": (0, 100), "y": (0, 100), "depth": (10, 200), "hour": (0, 24)}
    levels = {"hab": ["sand", "Mud", "rock"], "season": ["w", "s"], "site": SITES, "yr": [9, 10, 11]}
    columns = {name: rng.uniform(*ends, count) for name, ends in ranges.items()}
    columns["z"] = rng.normal(1, 1, count)
    columns |= {name: rng.choice(values, count) for name, values in levels.items()}
    return pd.DataFrame(columns).assign(area=rng.uniform(0.5, 2, count))


@pytest.fixture(scope="module")
def counts():
    """The grid's factors have their levels in the other order."""
    rng = np.random.default_rng(1)
    plots, grid = places(rng, 600), places(rng, 150)
    sites = dict(zip(SITES, rng.normal(0, 0.5, 15), strict=True))
    eta = (
        plots.eval("0.2 + 0.6 * sin(x / 20) * cos(y / 25) + 0.3 * z * sin(y / 15)")
        + 0.6 * np.sin(plots["hour"] * np.pi / 12)
        + 0.7 * np.where(plots["season"] == "w", np.sin(plots["depth"] / 30), np.cos(plots["depth"] / 40))
        + plots["site"].map(sites)
        + 0.3 * (plots["hab"] == "rock")
        + 0.2 * (plots["yr"] == 10)
    )
    plots["n"] = rng.negative_binomial(3, 3 / (3 + np.exp(eta) * plots["area"]))
    grid["area"] *= 40
    for name in ("hab", "season", "site"):
        grid[name] = pd.Categorical(grid[name], sorted(set(grid[name]), reverse=True))
    return densurf.read_survey(plots, grid=grid, transect="plot", response="n", units="km")


def trawls(years):
    """Hauls in four of five years, with a grid for each of `years`."""
    rng = np.random.default_rng(3)
    x, y = rng.uniform(0, 100, (2, 500))
    year, area = rng.choice([2001, 2002, 2004, 2005], 500), rng.uniform(0.5, 2, 500)
    vessel, t = rng.integers(8, size=500), year - 2001
    skill = rng.normal(0, 0.5, 8)[vessel]
    present = special.expit(0.5 + 2 * np.cos(x / 20 - 0.4 * t) * np.sin(y / 22 + 0.5 * t) + skill)
    field = np.sin(x / 18 + 0.5 * t) * np.cos(y / 20 - 0.4 * t)
    mean = area * np.exp(1 + field + 0.4 * np.sin(x / 40) + 0.1 * t + skill)
    catch = (rng.random(500) < present) * rng.gamma(2, mean / 2)
    hauls = pd.DataFrame({"x": x, "y": y, "year": year, "area": area, "vessel": vessel, "catch": catch})
    centres = np.arange(10.0, 100, 20)
    grid = pd.DataFrame(itertools.product(centres, centres, years), columns=["x", "y", "year"])
    hauls, grid = (table.eval("depth = sin(x / 40)") for table in (hauls, grid.assign(area=400.0)))
    return densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")


@pytest.mark.parametrize(
    ("terms", "formula", "total", "se", "edf"),
    [
        # s(site, bs = "re")
        ([SITE], "1", 14234.62, 831.45, 12.7539),
        # s(hour, bs = "cc")
        ([HOUR], "1", 14351.66, 790.96, 4.4781),
        # season + s(depth, by = season)
        ([BY_SEASON], "season", 14549.59, 808.48, 9.7656),
        # s(y, by = z)
        ([BY_Z], "1", 14487.48, 826.83, 5.6291),
        # hab + s(x, y, k = 25), and all of the above
        ([ThinPlate(k=25), SITE, HOUR, BY_SEASON, BY_Z], "hab + season", 12993.27, 685.26, 45.1408),
        # The interactions + s(site, bs = "re")
        ([SITE], INTERACTIONS, 14055.11, 802.55, 24.9536),
        # z + s(site, z, bs = "re")
        ([By(term=SITE, by="z")], "z", 14015.46, 809.22, 12.5095),
    ],
)
def test_reml_against_mgcv(counts, terms, formula, total, se, edf):
    """mgcv's standard error is from Vc, which has the expected information where densurf has the observed."""
    fit = densurf.fit(counts, *terms, formula=formula, family="negative_binomial", method="reml")
    assert fit.abundance().plug_in == approx(total, rel=1e-4)
    assert fit.abundance().se_plug_in == approx(se, rel=0.02)
    assert fit.edf == approx(edf, abs=0.005)


@pytest.mark.parametrize(
    ("terms", "formula", "edf"),
    [
        ([SITE], "1", 12.5980),
        ([SITE], INTERACTIONS, 24.8442),
        ([By(term=SITE, by="z")], "z", 12.2712),
    ],
)
def test_degrees_of_freedom_under_ml_against_mgcv(counts, terms, formula, edf):
    fit = densurf.fit(counts, *terms, formula=formula, family="negative_binomial")
    assert fit.edf == approx(edf, abs=0.005)


@pytest.mark.parametrize("family", ["poisson", "delta_gamma"])
def test_a_free_effect_for_each_level_has_as_many_degrees_of_freedom_as_levels(counts, family):
    """The intercept is one of them, and is not counted twice."""
    fit = densurf.fit(counts, RandomIntercept(on="site", sd=100), family=family)
    assert fit.edf == approx(len(SITES) * (2 if family == "delta_gamma" else 1), abs=0.005)


@pytest.mark.parametrize(
    ("family", "terms", "formula", "year", "log_likelihood", "expected"),
    [
        ("delta_gamma", [FIELD], "factor(year) + depth", 2002, -1332.8460, [53481, 8203.9, 55639, 8556.2]),
        ("tweedie", [VESSEL], "factor(year) + depth", 2002, -1253.6610, [41327, 18428.5, 41327, 18428.5]),
        (
            "tweedie",
            [LINKED, VESSEL],
            "factor(year) + depth",
            2004,
            -1221.8493,
            [37704, 17747.3, 41595, 19655.4],
        ),
        ("delta_gamma", [YEARLY], "depth", 2003, -1324.7116, [53371, 18917.8, 63380, 22932.2]),
        ("delta_lognormal", [LINKED], "depth", 2003, -1309.3615, [64814, 16267.6, 70985, 18144.5]),
    ],
)
def test_yearly_totals_against_tmb(family, terms, formula, year, log_likelihood, expected):
    """Plug-in and corrected, each with its standard error. There are no hauls in 2003."""
    survey = trawls(sorted({2001, 2002, 2004, 2005, year}))
    fit = densurf.fit(survey, *terms, family=family, formula=formula, time="year")
    total = fit.abundance(time=year)
    assert fit.log_likelihood == approx(log_likelihood, abs=1e-3)
    assert [total.plug_in, total.se_plug_in, total.abundance, total.se] == approx(expected, rel=2e-4)
