"""How a fit's predictor changes with some of its covariates, while the others stay at one segment's."""

import numpy as np
import pandas as pd

from densurf.engine.structure import as_dense
from densurf.model.fit import Fit
from densurf.tables.columns import header_of, is_numeric

_BLOCK = 20_000


def typical_segment(fit: Fit) -> pd.DataFrame:
    """The segment (1 row) nearest the middle of every covariate: a real one, which every term can reach."""
    segments = fit.survey.segments
    apart = np.zeros(len(segments))
    for name in fit.problem.predictor.variables:
        column = segments[header_of(segments, name, "the model")]
        if is_numeric(column):
            apart += (column.rank(pct=True).to_numpy() - 0.5) ** 2
        else:
            apart += 0.1 * (column != column.mode().iloc[0]).to_numpy()
    return segments.iloc[[int(apart.argmin())]]


def effect(fit: Fit, values: pd.DataFrame) -> np.ndarray:
    """The effect (parts, rows) of the columns of `values`, less its mean over the segments."""
    optimum = fit.optimum
    typical = typical_segment(fit)

    def predictor(table: pd.DataFrame) -> np.ndarray:
        blocks = [
            [
                fixed @ optimum.theta[: fixed.shape[1]] + design @ optimum.latent
                for fixed, design in fit.problem.designs(_varied(typical, table.iloc[at : at + _BLOCK]))
            ]
            for at in range(0, len(table), _BLOCK)
        ]
        return np.hstack(blocks)

    return predictor(values) - predictor(fit.survey.segments[values.columns]).mean(axis=1, keepdims=True)


def effect_errors(fit: Fit, values: pd.DataFrame) -> np.ndarray:
    """The standard errors (parts, rows) of `effect`, with the uncertainty of the outer parameters."""
    optimum = fit.optimum
    typical = typical_segment(fit)
    at_values, at_segments = (
        fit.problem.designs(_varied(typical, table))
        for table in (values, fit.survey.segments[values.columns])
    )
    errors = []
    for own, sampled in zip(at_values, at_segments, strict=True):
        fixed, latent = (as_dense(a) - np.ravel(b.mean(axis=0)) for a, b in zip(own, sampled, strict=True))
        errors.append(optimum.standard_errors(fixed, latent, fit.solve_latent))
    return np.array(errors)


def _varied(typical: pd.DataFrame, values: pd.DataFrame) -> pd.DataFrame:
    repeated = typical.iloc[np.zeros(len(values), dtype=int)].reset_index(drop=True)
    return repeated.assign(**{name: values[name].array for name in values})
