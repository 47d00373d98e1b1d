"""Which backends run here, whether each gives the CPU backend's answers, and how fast."""

import math
import time
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from densurf._support.errors import BackendError, DensurfWarning
from densurf.bases.protocol import Basis
from densurf.bases.spde import SPDE
from densurf.bases.thin_plate import ThinPlate
from densurf.engine.backends import NAMES, get_backend
from densurf.inference.bootstrap.run import bootstrap
from densurf.likelihoods.tweedie import Tweedie
from densurf.model.fitting import fit
from densurf.survey.read import read_survey
from densurf.survey.survey import Survey

_MODELS: dict[str, Basis] = {"spde": SPDE(max_edge=1.0), "thin_plate": ThinPlate(k=30)}
"""One for the sparse kernels, and one for the dense."""

_COMPARED = 32
_ABUNDANCE_TOLERANCE = 1e-5
_REPLICATE_TOLERANCE = 1e-4
_BLANK: dict[str, Any] = {
    **dict.fromkeys(["backend", "device", "model", "status"], ""),
    **dict.fromkeys(["difference", "fit_seconds", "refits_per_second"], math.nan),
    "problem": "",
}


class _Trial(NamedTuple):
    """`others` are the standard error, and then the first replicates' totals."""

    abundance: float
    others: np.ndarray
    fit_seconds: float
    refits_per_second: float


def doctor(backends: str | Sequence[str] | None = None) -> pd.DataFrame:
    """Fit and bootstrap two small models on each backend, and compare them with the CPU's.

    Parameters
    ----------
    backends : str or sequence of str, optional
        Any of "cpu", "jax" and "cupy". The default is all.

    Returns
    -------
    pandas.DataFrame
        A row for each backend and model, and one for a backend that cannot run. `status` is "ok",
        "unavailable", "failed" or "wrong", and for the last three `problem` says why. `difference` is the
        largest relative one from the CPU backend, in the abundance, its standard error and 32 replicates. The
        abundance must be within 1e-5, and the rest within 1e-4. `fit_seconds` includes any compilation, and
        `refits_per_second` does not.

    Examples
    --------
    >>> densurf.doctor("cpu")["status"].tolist()
    ['ok', 'ok']
    """
    names = NAMES if backends is None else [backends] if isinstance(backends, str) else backends
    devices: dict[str, str | BackendError] = {}
    for name in names:
        try:
            devices[name] = get_backend(name).device
        except BackendError as error:
            devices[name] = error
    rows: list[dict[str, Any]] = []
    references: dict[str, _Trial] = {}
    for name, device in devices.items():
        if isinstance(device, BackendError):
            rows.append({"backend": name, "status": "unavailable", "problem": str(device)})
            continue
        references = references or {model: _trial(model, "cpu") for model in _MODELS}
        for model, reference in references.items():
            rows.append(
                {"backend": name, "device": device, "model": model, **_examined(model, name, reference)}
            )
    return pd.DataFrame([_BLANK | row for row in rows], columns=list(_BLANK))


def _examined(model: str, backend: str, reference: _Trial) -> dict[str, Any]:
    try:
        trial = reference if backend == "cpu" else _trial(model, backend)
    except Exception as error:  # Whatever a driver raises is the finding, and must not hide the other rows.
        return {"status": "failed", "problem": f"The {backend} backend failed on {model}: {error!r}"}
    total = abs(trial.abundance / reference.abundance - 1)
    rest = float(np.abs(trial.others / reference.others - 1).max())
    agrees = total <= _ABUNDANCE_TOLERANCE and rest <= _REPLICATE_TOLERANCE
    problem = (
        f"The {backend} backend does not give the CPU's answers on {model}: the abundance differs by "
        f"{total:.1e}, and its standard error or a replicate by {rest:.1e}. Do not use it on this machine."
    )
    return {
        "status": "ok" if agrees else "wrong",
        "difference": math.nan if backend == "cpu" else np.maximum(total, rest),
        "fit_seconds": trial.fit_seconds,
        "refits_per_second": trial.refits_per_second,
        "problem": "" if agrees else problem,
    }


def _trial(model: str, backend: str) -> _Trial:
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        survey = wave_survey(400)
        began = time.perf_counter()
        fitted = fit(survey, _MODELS[model], backend=backend)
        seconds = time.perf_counter() - began
        # A GPU shows its speed only on a whole batch. The first replicates are the same for any number.
        replicates = bootstrap(
            fitted, max(_COMPARED, fitted.problem.solver(backend).capacity), backend=backend
        )
    summary = fitted.summary()
    totals = replicates.replicates["abundance"].to_numpy()
    others = np.append(summary["se"], totals[:_COMPARED])
    return _Trial(summary["abundance"], others, seconds, len(replicates) / replicates.seconds)


def wave_survey(count: int) -> Survey:
    """Tweedie catches on `count` plots, over a wave in a square of 10 km."""
    rng = np.random.default_rng(1)
    x, y = 10 * rng.random((2, count))
    catch = Tweedie().sample(rng, 1 + np.sin(x) + np.cos(0.8 * y), np.array([0.3, -0.5]))
    plots = pd.DataFrame({"Sample.Label": np.arange(count), "x": x, "y": y, "area": 0.01, "catch": catch})
    east, north = np.meshgrid(*[np.arange(0.25, 10, 0.5)] * 2)
    grid = pd.DataFrame({"x": east.ravel(), "y": north.ravel(), "area": 0.25})
    return read_survey(plots, grid=grid, transect="plot", units="km", response="catch")
