"""Run a bootstrap."""

import time
from numbers import Integral
from typing import Any, Unpack, get_args

import numpy as np

from densurf._support.arguments import require_kind, takes_r_values
from densurf._support.errors import InputError, announce, suggest
from densurf._support.memory import require_memory
from densurf._support.streams import BLOCK, Generator, require_seed
from densurf.distance.resampling import TransectSampler
from densurf.engine.totals import TotalsSolver
from densurf.inference.bootstrap.refits import BootstrapJob
from densurf.inference.bootstrap.result import Bootstrap, Kind, with_every_total
from densurf.inference.bootstrap.schemes import DetectionDraws, InBlocks, NewCounts, Scheme, read_draws
from densurf.inference.bootstrap.transects import Reweighted
from densurf.inference.identity import fit_identity
from densurf.jobs.compute import Compute, ComputeOptions
from densurf.jobs.runner import JobRunner, split
from densurf.jobs.tally import require_rows
from densurf.model.duration import gpu_cautions
from densurf.model.fit import Fit
from densurf.model.fitted import Fitted

MOST_REPLICATES = 10_000_000
_PILOT_STAGES = (range(16), range(16, 48), range(48, 176))
"""With 48 to learn from, a third of a tensor's replicates need a second evaluation. With 176, one in 20."""
PILOTED = _PILOT_STAGES[-1].stop
_LARGEST_TOTAL = 1e40
"""Beyond any population. The fourth powers of wild replicates about a larger total would overflow."""
_FEWEST_BATCHES = 4
_LEAST_BATCH = 64
"""Fewer light fits than this spend more time in Python than in their kernels."""
_BYTES_A_CELL = 64


@takes_r_values
def bootstrap(
    fit: Fit,
    replicates: int = 500,
    *,
    kind: Kind | None = None,
    seed: int = 1,
    draws: Any = None,
    new_field: bool = False,
    generator: Generator = "streams",
    **compute: Unpack[ComputeOptions],
) -> Bootstrap:
    """Refit a model to many replicates of its data, each with its own bias correction.

    Parameters
    ----------
    fit : Fit
        The fit to replicate. Each refit starts from it.
    replicates : int
        A jackknife has one for each transect. With more transects than this, it leaves them out in groups.
    kind : str, optional
        "detection" draws the detection function's parameters, and is the default where there is one.
        "parametric" draws new counts, and is the default otherwise. The rest refit the detection function:
        "weighted" gives the transects random continuous weights within strata, "jackknife" leaves out each
        in turn, and "nonparametric" resamples them, which leaves gaps that a surface can run wild in.
    seed : int
        Replicate 17 has the same data for one seed, however many there are and wherever they run.
    draws : table or array, optional
        Detection parameters to use in place of random ones, a row a replicate.
    new_field : bool
        Draw a parametric bootstrap's counts about a new field, and not the fitted one.
    generator : {"streams", "blocks"}
        A random stream for each replicate, or one for each block of 64. Blocks give other draws, and take
        less of the host's time, which matters on a GPU. Either gives the same draws on every backend.
    **compute
        Where the fits run, which does not change the draws. `backend` is "cpu" (the default), "jax" or
        "cupy". `threads` is the number of cores, by default all. `client` is a Dask client or a scheduler's
        address. `checkpoint` is a file that keeps finished work, from which the same call resumes.
        `progress=True` shows a progress bar.

    Returns
    -------
    Bootstrap

    Examples
    --------
    >>> fit = densurf.example_fit()
    >>> replicates = densurf.bootstrap(fit, 50, kind="weighted")
    >>> len(replicates), replicates.abundance().abundance == fit.abundance().abundance
    (50, True)
    """
    if isinstance(fit, Fitted) and not isinstance(fit, Fit):
        raise InputError("A joint fit has no one survey to resample. Use its own `bootstrap` method.")
    require_kind("fit", fit, Fit)
    if reason := overflow_of(fit):
        raise InputError(reason)
    require_seed(seed)
    if generator not in get_args(Generator):
        raise InputError(f'generator is {generator!r}. Give "streams" or "blocks".')
    if (
        isinstance(replicates, bool)
        or not isinstance(replicates, Integral)
        or not 2 <= replicates <= MOST_REPLICATES
    ):
        raise InputError(f"replicates is {replicates!r}. Give a whole number from 2 to {MOST_REPLICATES:,}.")
    kind = kind or ("parametric" if _detection_is_known(fit) else "detection")
    where = Compute(**compute)
    if kind == "jackknife":
        replicates = min(replicates, len(TransectSampler(fit.survey, fit.detection)))
    block = BLOCK if generator == "blocks" and draws is None and kind != "jackknife" else 1
    scheme = _scheme(fit, kind, replicates, where, seed=seed, block=block, draws=draws, new_field=new_field)
    job = BootstrapJob(fit, scheme if block == 1 else InBlocks(scheme), where.backend)
    _require_room(job.solver, where, replicates)
    cores = Compute(threads=where.threads).thread_count
    announce(gpu_cautions(fit.problem, job.solver.backend.name, replicates, cores))
    first = job(range(1))  # Compilation is done before the clock starts.
    require_rows(first.rows.values(), replicates)
    began = time.perf_counter()

    def identity() -> object:
        stated = {"kind": kind, "seed": seed, "new_field": new_field, "draws": getattr(scheme, "draws", None)}
        stated |= {} if block == 1 else {"generator": generator}
        return stated | fit_identity(fit) | ({"groups": replicates} if kind == "jackknife" else {})

    def upgrade(tally: dict[str, Any]) -> dict[str, Any]:
        return tally | {"rows": with_every_total(tally["rows"], fit)}

    with JobRunner(
        replicates, where, label=f"{kind} bootstrap", identity=identity, upgrade=upgrade
    ) as runner:
        rest = range(replicates)
        if kind == "detection":
            job, rest = _piloted(job, runner), rest[PILOTED:]
        processes = job.solver.light and job.solver.backend.name == "cpu"
        runner.run(job, _batches(job, rest), processes=processes)
    settings = {
        "kind": kind,
        "seed": int(seed),
        "generator": generator,
        "backend": job.solver.backend.name,
        "resumed": runner.resumed,
    }
    notes = tuple(getattr(scheme, "warnings", ()))
    result = Bootstrap(fit, runner.rows | runner.sums, time.perf_counter() - began, notes, **settings)
    announce(result.warnings)
    return result


def overflow_of(fit: Fit) -> str | None:
    """Why a fit's total is too large to have a spread, if it is."""
    if abs(fit.abundance().abundance) < _LARGEST_TOTAL:
        return None
    return (
        f"The total is not a number below {_LARGEST_TOTAL:g}, so it has no bootstrap. That comes of "
        "extrapolation: trim the grid to the surveyed area."
    )


def _require_room(solver: TotalsSolver, where: Compute, replicates: int) -> None:
    threads = min(where.thread_count, replicates)
    if solver.backend.name == "cpu":
        needed = threads * (2 * solver.capacity * solver.member_bytes + _BYTES_A_CELL * len(solver.centre))
    else:
        needed = min(threads * solver.pool, replicates) * solver.host_bytes
    require_memory(
        needed,
        f"Refitting on {threads:,} threads",
        "Give fewer `threads`, which does not change the results.",
    )


def _batches(job: BootstrapJob, replicates: range) -> list[range]:
    """Up to the solver's pool, but small enough to share among the CPU's threads, whatever their number.

    Replicates that are forecast end together, so their batches can shrink, to let the threads do so too.
    """
    solver = job.solver
    if solver.backend.name != "cpu":
        return split(replicates, solver.pool)
    least = min(solver.capacity, _LEAST_BATCH)
    batches: list[range] = []
    left = replicates
    while left:
        shared = len(replicates if job.forecast is None else left)
        size = min(solver.pool, least * -(-shared // (_FEWEST_BATCHES * least)))
        batches.append(left[:size])
        left = left[size:]
    return batches


def _piloted(job: BootstrapJob, runner: JobRunner) -> BootstrapJob:
    """Fit the first replicates in stages, each starting from what those before it taught."""
    changes: dict[int, np.ndarray] = {}
    for stage in _PILOT_STAGES:
        size = len(stage)
        if job.solver.backend.name == "cpu":
            size = max(size // 2, _LEAST_BATCH if job.solver.light else 1)
        batches = split(range(stage.start, min(stage.stop, runner.count)), min(size, job.solver.capacity))
        for batch, outcome in runner.locally(job.varied(pilot=True), batches):
            changes[batch.start] = outcome.rows.pop("change")
            runner.record(batch, outcome)
        if runner.count > stage.stop:
            job = job.taught(range(stage.stop), [changes[start] for start in sorted(changes)])
    return job


def _detection_is_known(fit: Fit) -> bool:
    return fit.detection is None or len(fit.detection.estimates) == 0


def _scheme(
    fit: Fit,
    kind: Kind,
    replicates: int,
    where: Compute,
    *,
    seed: int,
    block: int,
    draws: Any,
    new_field: bool,
) -> Scheme:
    if kind not in get_args(Kind):
        raise InputError(f"There is no kind of bootstrap '{kind}'. {suggest(str(kind), get_args(Kind))}")
    for option, given, owner in (
        ("draws", draws is not None, "detection"),
        ("new_field", new_field, "parametric"),
    ):
        if given and kind != owner:
            raise InputError(f"`{option}` belongs to the {owner} bootstrap, not the {kind}. Leave it out.")
    if kind == "parametric":
        return NewCounts(fit, seed, new_field, block)
    if kind != "detection":
        return Reweighted(fit, kind, replicates, seed, block, where.backend)
    if fit.detection is None or _detection_is_known(fit):
        raise InputError('There are no detection parameters to draw. Use kind = "parametric" or "weighted".')
    given_draws = None if draws is None else read_draws(draws, fit.detection.names)
    if given_draws is not None and len(given_draws) < replicates:
        raise InputError(
            f"There are {len(given_draws):,} draws for {replicates:,} replicates. Ask for no more than that."
        )
    return DetectionDraws(fit, seed, given_draws, block)
