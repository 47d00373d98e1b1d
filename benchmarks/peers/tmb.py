"""Hand a fitted SPDE model, and any replicates of its data, to TMB."""

import hashlib
import json
import os
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from scipy import sparse

HERE = Path(__file__).parent


def run_r(*arguments):
    """The JSON that an R script prints last, run on one core."""
    command = ["Rscript", *map(str, arguments)]
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
    finished = subprocess.run(command, capture_output=True, text=True, env=environment, check=False)
    if finished.returncode:
        raise RuntimeError(finished.stderr)
    return json.loads(finished.stdout.strip().splitlines()[-1])


def refit_in_tmb(fit, replicates=None, *, standard_errors=False):
    """Fit `fit`'s model (ML, one SPDE term, Tweedie or Poisson) from cold, then each member of a Batch.

    Returns `base` (the corrected total and its SE) and `base_seconds`, then the replicates' `abundance`,
    `se`, `objective` and `seconds`.
    """
    problem = fit.problem
    model, batch, effects = problem.model, problem.batch, len(problem.model.effects)
    ((fixed, design),) = problem.designs(problem.grid.table)
    combination = model.precisions[0].combination
    matrices = dict(zip(("C", "G", "GCG"), combination.matrices, strict=True))
    of_c, _, of_gcg = combination.coefficients(np, np.zeros((1, 2)))[0]  # Their ratio is (8 unit^2)^2.
    width = max(np.count_nonzero(each.response, axis=1).max() for each in (batch, replicates or batch))
    given = {
        "data": {
            "tweedie": int(problem.family.name == "tweedie"),
            **{name: values[0] for name, values in _columns(batch, width).items()},
            "log_unit": np.log(of_c / of_gcg / 64) / 4,
            "X": model.fixed,
            "X_cells": fixed,
            "area": problem.grid.area,
        },
        "sparse": {
            name: _triplets(m) for name, m in {"A": model.design, "A_cells": design, **matrices}.items()
        },
        "beta": model.start[:effects],
        "family": model.start[effects:-2],
        "log_range": model.start[-2],
        "log_sd": model.start[-1],
        "lower": np.maximum(model.bounds.lower, -1e30),
        "upper": np.minimum(model.bounds.upper, 1e30),
        "standard_errors": standard_errors,
        "replicates": {},
    }
    if replicates is not None:
        given["replicates"] = _columns(replicates, width)
    return _run_template("refits.R", "spde.cpp", given)


def index_in_tmb(fit):
    """Fit a Tweedie model of year effects, a field, and a field over surveys, from `fit`'s own first start.

    Returns the `log_likelihood`, and each year's corrected `abundance` and `se`. The CPU time is
    `fit_seconds` to the optimum, `index_seconds` to the totals, and `seconds` to their standard errors.
    """
    problem, segments = fit.problem, fit.survey.segments
    model, effects, field = problem.model, len(problem.model.effects), problem.terms[0]
    year, nodes = np.unique(segments["year"], return_inverse=True)[1], field.precision.size
    levels = model.fixed @ model.start[:effects]
    given = {
        "data": {
            "y": fit.observed,
            "log_exposure": problem.batch.offset[0],
            "year": year,
            "area": fit.survey.grid["area"].to_numpy(),
            "mass": field.mesh.lumped_mass(),
        },
        "sparse": {
            "A": _triplets(model.design[:, :nodes]),
            "A_years": _triplets(model.design[:, nodes:]),
            "A_cells": _triplets(field.design(fit.survey.grid)),
            "G": _triplets(field.mesh.stiffness()),
        },
        "start": {
            "beta": np.bincount(year, levels) / np.bincount(year),
            "family": model.start[effects : effects + 2],
            "matern": model.start[effects + 2 : effects + 6],
            "atanh_rho": model.start[effects + 6 :],
        },
    }
    return _run_template("index.R", "index.cpp", given)


def _run_template(script, template, given):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "given.json"
        path.write_text(json.dumps(given, default=np.ndarray.tolist))
        return run_r(HERE / script, path, _template(template))


def _columns(batch, width):
    """Each member's data, and its `width` largest responses, where a zero becomes a 1 of no weight."""
    y, weight, offset = np.broadcast_arrays(batch.response, batch.weights, batch.offset)
    amounts, tallies = (np.take_along_axis(v, np.argsort(-y)[:, :width], axis=1) for v in (y, weight))
    series = {"amounts": np.where(amounts > 0, amounts, 1.0), "tallies": tallies * (amounts > 0)}
    return {"y": y, "weight": weight, "log_exposure": offset, **series}


def _triplets(matrix):
    entries = sparse.coo_array(matrix)
    return {"row": entries.row, "column": entries.col, "value": entries.data, "shape": entries.shape}


def _template(name):
    """A copy outside the project, so that TMB's build is kept from run to run."""
    source = (HERE / name).read_bytes()
    copy = Path(tempfile.gettempdir()) / f"densurf_peer_{hashlib.sha256(source).hexdigest()[:12]}.cpp"
    copy.write_bytes(source)
    return copy
