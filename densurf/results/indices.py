"""An analysis's `index.csv` and `index_covariance.csv`."""

from collections.abc import Callable

import pandas as pd

from densurf.inference.ensemble import Ensemble, Member
from densurf.inference.yearly_index import grid_of, index, index_covariances
from densurf.results.contents import Contents


def index_table(results: Contents) -> pd.DataFrame:
    design = results.design_based_by_time
    return _stacked(results, lambda model: index(model, design))


def covariance_table(results: Contents) -> pd.DataFrame:
    return _stacked(results, index_covariances)


def _stacked(results: Contents, table_of: Callable[[Member | Ensemble], pd.DataFrame]) -> pd.DataFrame:
    """The rows of each `model` that has times, then the ensemble's."""
    models: dict[str, Member | Ensemble] = dict(results.models)
    if results.ensemble is not None:
        name = "ensemble"
        while name in models:
            name += " (all)"
        models[name] = results.ensemble
    tables = {name: table_of(model) for name, model in models.items() if grid_of(model).times}
    if not tables:
        return pd.DataFrame()
    return pd.concat(tables, names=["model", None]).reset_index("model").reset_index(drop=True)
