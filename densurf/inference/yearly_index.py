"""The tables that a stock assessment reads: the index at each time, and the covariances between times."""

import math

import numpy as np
import pandas as pd

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError
from densurf._support.intervals import log_normal_interval
from densurf._support.state import State
from densurf.distance.design_based import DesignBased, StratumEstimate
from densurf.inference.bootstrap.result import Bootstrap
from densurf.inference.ensemble import AnyMember, Ensemble, fit_of
from densurf.inference.ratios import Ratio, as_numbers
from densurf.inference.totals import Totals, totals
from densurf.model.estimate import Estimate
from densurf.model.fit import Fit
from densurf.model.grid import Grid

WHOLE_AREA = "all"
_DESIGN_COLUMNS = [f"design_based{suffix}" for suffix in ("", "_cv", "_lower", "_upper", "_area")]


def index(model: AnyMember | Ensemble, design_based: DesignBased | None = None) -> pd.DataFrame:
    """The total at each time, of the whole area and of each region, as in `index.csv`.

    Parameters
    ----------
    model : Fit, Bootstrap or Ensemble
        A model over time.
    design_based : DesignBased, optional
        From `densurf.design_based` with a `time`, to set beside the model's. A region takes the stratum of
        its own name, if there is one.

    Returns
    -------
    pandas.DataFrame
        `time` and `region`, which is "all" for the whole area. The corrected `abundance`, with its `cv` from
        all sources, the `log_se` of sqrt(log(1 + cv^2)), and the 95% interval `lower` to `upper`. The same
        of the `plug_in`, given detection. Then `design_based`, with its CV, interval and area.

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [2020, 2021] * 20, "catch": [4, 3, 6, 2] * 10, "area": 1.0})
    >>> grid = pd.DataFrame({"area": [100.0]})
    >>> survey = densurf.read_survey(hauls, grid=grid, transect="plot", response="catch", units="km")
    >>> fit = densurf.fit(survey, family="poisson", formula="factor(year)", time="year")
    >>> table = densurf.index(fit, densurf.design_based(survey, time="year"))
    >>> table[["time", "abundance", "design_based"]].round()
       time  abundance  design_based
    0  2020      500.0         500.0
    1  2021      250.0         250.0
    """
    require_kind("design_based", design_based, DesignBased | None)
    if design_based is not None and not design_based.times:
        raise InputError(
            'The design-based estimate has no times. Make it with a column, as in time = "year".'
        )
    fit = _first_fit(model)
    if design_based is not None and fit.problem.counts.response.endswith("groups"):
        design_based = design_based.groups or design_based
    rows = [
        {"time": time, "region": label, **_columns(estimate)}
        | dict(zip(_DESIGN_COLUMNS, _design_values(design_based, time, region), strict=True))
        for label, region, series in _series(model)
        for time, estimate in series.estimates.items()
    ]
    return pd.DataFrame(rows)


def index_covariances(model: AnyMember | Ensemble) -> pd.DataFrame:
    """A row for each region and each two times: the `covariance` of their totals, and that of their logs."""
    tables = []
    for label, _, series in _series(model):
        pairs = pd.MultiIndex.from_product([list(series.estimates)] * 2, names=["time", "other_time"])
        matrices = {"covariance": series.covariance, "log_covariance": series.log_covariance}
        values = {name: matrix.to_numpy().ravel() for name, matrix in matrices.items()}
        tables.append(pd.DataFrame({"region": label, **values}, pairs).reset_index())
    return pd.concat(tables, ignore_index=True)


def changes(model: AnyMember | Ensemble) -> dict[str, Ratio]:
    """The last total over the one before and over the first, and the trend. They need numeric times."""
    times = grid_of(model).times
    if len(times) < 2 or not np.isfinite(values := as_numbers(times)).all() or np.ptp(values) == 0:
        return {}
    series = totals(model, by="time")
    ordered = [times[at] for at in np.argsort(values)]
    return {
        "last_over_previous": series.ratio(ordered[-1], ordered[-2]),
        "last_over_first": series.ratio(ordered[-1], ordered[0]),
        "trend": series.trend(),
    }


def changes_summary(model: AnyMember | Ensemble) -> State:
    found = {name: ratio.summary() for name, ratio in changes(model).items()}
    return {"changes": found} if found else {}


def grid_of(model: AnyMember | Ensemble) -> Grid:
    return _first_fit(model).problem.grid


def _first_fit(model: AnyMember | Ensemble) -> Fit:
    if not isinstance(model, Fit | Bootstrap | Ensemble):
        raise InputError(f"An index needs a fit, a bootstrap or an ensemble, not a {type(model).__name__}.")
    return fit_of(next(iter(model.members.values())) if isinstance(model, Ensemble) else model)


def _series(model: AnyMember | Ensemble) -> list[tuple[str, str | None, Totals]]:
    """The label, the region and the totals over time of the whole area, then of each region."""
    grid = grid_of(model)
    if not grid.times:
        raise InputError('An index needs a grid and times. Give the model their column, as in time = "year".')
    whole = WHOLE_AREA
    while whole in grid.regions:
        whole += " regions"
    named = {whole: None, **{region: region for region, _ in grid.pairs}}
    return [(label, region, totals(model, by="time", region=region)) for label, region in named.items()]


def _columns(estimate: Estimate) -> dict[str, float]:
    plug_in_cv = estimate.se_plug_in / estimate.plug_in if estimate.plug_in > 0 else math.nan
    plug_in_interval = log_normal_interval(estimate.plug_in, plug_in_cv)
    return {
        "abundance": estimate.abundance,
        **_uncertainty("", estimate.cv, estimate.interval),
        "plug_in": estimate.plug_in,
        **_uncertainty("plug_in_", plug_in_cv, plug_in_interval),
    }


def _uncertainty(prefix: str, cv: float, interval: tuple[float, float]) -> dict[str, float]:
    values = {"cv": cv, "log_se": math.sqrt(math.log1p(cv * cv)), "lower": interval[0], "upper": interval[1]}
    return {prefix + name: value for name, value in values.items()}


def _design_values(design_based: DesignBased | None, time: str, region: str | None) -> list[float]:
    total: StratumEstimate | None = None
    if design_based is not None and (own := design_based.times.get(time)) is not None:
        total = own.total if region is None else own.strata.get(region)
    if total is None:
        return [math.nan] * len(_DESIGN_COLUMNS)
    return [total.abundance, total.cv, *total.interval, total.area]
