"""Run a simulation study."""

import time
import warnings
from typing import Unpack, overload

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from densurf._support.errors import DensurfWarning, InputError, announce
from densurf._support.state import State
from densurf.engine.backends import get_backend
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.jobs.runner import JobRunner
from densurf.simulation.estimators import REASONS, EstimatorSet, Score
from densurf.simulation.job import StudyJob
from densurf.simulation.joint_result import JointSimulation
from densurf.simulation.joint_study import JointStudy
from densurf.simulation.rehearsal import Rehearsal, blamed, check_layouts, rehearse
from densurf.simulation.result import SCENARIO, Simulation
from densurf.simulation.study import ENSEMBLE, PLUG_IN, Study

_MOST_ESTIMATES = 20_000_000


@overload
def simulate(study: Study, **compute: Unpack[ComputeOptions]) -> Simulation: ...
@overload
def simulate(study: JointStudy, **compute: Unpack[ComputeOptions]) -> JointSimulation: ...
def simulate(study: Study | JointStudy, **compute: Unpack[ComputeOptions]) -> Simulation | JointSimulation:
    """Survey every truth by every design, many times, and give each survey to every estimator.

    An impossible study raises `InputError` before any model is fitted.

    Parameters
    ----------
    study : Study or JointStudy
        The truths, the designs and the estimators.
    **compute
        Where the fits run, which does not change the draws. `backend` is "cpu" (the default), "jax" or
        "cupy". `threads` is the number of cores, by default all. `client` is a Dask client or a scheduler's
        address. `checkpoint` is a file that keeps finished work, from which the same call resumes.
        `progress=True` shows a progress bar.

    Returns
    -------
    Simulation or JointSimulation
        Each estimator's bias, error and coverage, and every replicate.

    Examples
    --------
    >>> from densurf import simulation as sim
    >>> region = sim.Region([[0, 0], [40, 0], [40, 40], [0, 40]], units="km")
    >>> lines = sim.Lines(spacing=5, observer=sim.Observer(truncation=1.0, scale=0.5))
    >>> study = sim.Study({"even": sim.Truth(1.0)}, {"lines": lines}, region=region, replicates=100)
    >>> result = sim.simulate(study)
    >>> bool(abs(result.measures["bias"].iloc[0]) < 0.05)
    True
    """
    if isinstance(study, JointStudy):
        return study.run(**compute)
    where = Compute(**compute)
    began = time.perf_counter()
    backend = get_backend(where.backend).name
    # What one survey's analysis would say is counted in the study's own warnings.
    with warnings.catch_warnings(action="ignore", category=DensurfWarning), threadpool_limits(1, "blas"):
        job, notes = _job_of(study, where.backend)
        for scenario in job.scenarios:
            check_layouts(scenario, study.replicates)
        rehearsals = [rehearse(study, job, index) for index in range(len(job.scenarios))]
        count = len(job.scenarios) * study.replicates
        with JobRunner(
            count, where, label="surveys", identity=lambda: _identity(study, job, rehearsals)
        ) as runner:
            for index in np.flatnonzero(~runner.done.reshape(len(rehearsals), -1).all(axis=1)):
                job.run_pilot(int(index))
            runner.run(job, [b for at, each in enumerate(rehearsals) for b in job.batches(at, each.pool)])
    examples = {scenario.names: each.first for scenario, each in zip(job.scenarios, rehearsals, strict=True)}
    notes += [note for each in rehearsals for note in each.notes]
    rows = _tabulated(job, runner.rows)
    seconds = time.perf_counter() - began
    by_time = _by_time(job, runner.rows, rows)
    result = Simulation(study, rows, examples, tuple(notes), backend, seconds, runner.resumed, by_time)
    announce(result.warnings)
    return result


def _job_of(study: Study, backend: str) -> tuple[StudyJob, list[str]]:
    scenarios, models, notes = [], [], []
    for truth in study.truths:
        with blamed(f"Truth '{truth}'"):
            own = [study.scenario(truth, design) for design in study.designs]
            entrants, left_out = study.models_on(own[0].habitat.region, own[0].habitat.time)
        scenarios += own
        models += [entrants] * len(own)
        notes += left_out
    names = tuple(dict.fromkeys(name for each in models for name in each))
    panel = EstimatorSet(names, study.weights_of(names), study.design_based, study.recommended)
    if not panel.names:
        raise InputError("The study has no estimator. Give it models, or keep the design-based estimate.")
    if len(scenarios) * study.replicates * (1 + len(study.changes)) * len(panel.names) > _MOST_ESTIMATES:
        raise InputError(
            f"The study has over {_MOST_ESTIMATES:,} estimates, the limit. Use fewer replicates."
        )
    return StudyJob(scenarios, models, panel, tuple(study.changes), study.replicates, backend), notes


def _identity(study: Study, job: StudyJob, rehearsals: list[Rehearsal]) -> State:
    return {
        **{key: int(getattr(study, key)) for key in ("seed", "replicates", "replicates_per_layout")},
        "changes": [float(change) for change in study.changes],
        "names": [list(scenario.names) for scenario in job.scenarios],
        "estimators": [job.panel.names, [list(pair) for pair in job.panel.weights.items()]],
        **{key: [each.identity[key] for each in rehearsals] for key in rehearsals[0].identity},
    }


def _by_time(job: StudyJob, rows: dict[str, np.ndarray], whole: pd.DataFrame) -> pd.DataFrame | None:
    """Each row of the `whole` for a first survey of a truth over time, once for each of its times."""
    tables = []
    first_surveys = whole[whole["change"].isna()].drop(columns="change")
    for index, scenario in enumerate(job.scenarios):
        if not (times := scenario.habitat.grid.times):
            continue
        items = slice(index * job.replicates, (index + 1) * job.replicates)
        scores, true = rows[f"times_{index}"][items], rows[f"true_times_{index}"][items]
        own = first_surveys[(first_surveys[SCENARIO] == list(scenario.names)).all(axis=1)]
        table = own.iloc[np.repeat(np.arange(len(own)), len(times))].assign(
            true_abundance=np.broadcast_to(true[:, None], scores.shape[:3]).ravel(),
            **{key: scores[..., at].ravel() for at, key in enumerate(Score._fields) if key != "status"},
            failure=_reasons(scores[..., 0]).to_numpy(),
        )
        table.insert(table.columns.get_loc("estimator") + 1, "time", np.tile(times, len(own)))
        tables.append(table)
    return pd.concat(tables, ignore_index=True) if tables else None


def _reasons(status: np.ndarray) -> pd.Series:
    return pd.Series(status.ravel().astype(int)).map(REASONS).fillna("").astype(str)


def _tabulated(job: StudyJob, rows: dict[str, np.ndarray]) -> pd.DataFrame:
    """A row for each item of the runner, each occasion, and each estimator."""
    names, panel = job.panel.names, job.panel
    item, occasion, estimator = (axis.ravel() for axis in np.indices(rows["status"].shape))
    index, replicate = np.divmod(np.arange(len(rows["status"])), job.replicates)
    layout = np.concatenate([scenario.layout_of(np.arange(job.replicates)) for scenario in job.scenarios])
    fixed = np.array([scenario.design.fixed for scenario in job.scenarios])[index]
    truths, designs = np.array([scenario.names for scenario in job.scenarios], dtype=object).T
    # Which bases each estimator needs built: (models, estimators).
    needs = [
        [n in (m, m + PLUG_IN) or (n == ENSEMBLE and m in panel.weights) for n in names] for m in panel.models
    ]
    basis_seconds = rows["basis_seconds"] @ np.reshape(needs, (len(panel.models), len(names)))
    return pd.DataFrame(
        {
            "truth": truths[index][item],
            "design": designs[index][item],
            "replicate": replicate[item],
            "layout": layout[item],
            "change": np.array([np.nan, *job.changes])[occasion],
            "estimator": np.array(names, dtype=object)[estimator],
            "true_abundance": rows["true_abundance"][item, occasion],
            **{key: rows[key].ravel() for key in Score._fields[1:]},
            "failure": _reasons(rows["status"]),
            "sightings": rows["sightings"][item, occasion],
            **{key: rows[key][item] for key in ("segments", "effort")},
            "seconds": rows["seconds"][item, estimator],
            "basis_seconds": basis_seconds[item, estimator],
            "cluster": np.where(fixed, replicate, layout)[item],
            "batch": rows["batch"][item],
        }
    )
