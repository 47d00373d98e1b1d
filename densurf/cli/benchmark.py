"""What a real card does, beside the CPU of the same machine, in a file that its owner can send back."""

import json
import platform
import time
import warnings
from collections.abc import Sequence
from importlib.metadata import distributions
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from densurf._support.errors import BackendError, DensurfWarning, InputError
from densurf._support.reporting import number
from densurf.bases.protocol import Basis
from densurf.bases.spde import SPDE
from densurf.bases.thin_plate import ThinPlate
from densurf.cli.doctor import wave_survey
from densurf.engine.backends import NAMES, get_backend
from densurf.inference.bootstrap.run import bootstrap
from densurf.jobs.compute import Compute
from densurf.model.fit import Fit
from densurf.model.fitting import fit


class Case(NamedTuple):
    """`compared` is the number of replicates that are checked against the CPU's."""

    plots: int
    basis: Basis
    compared: int


CASES = {
    "small": Case(400, SPDE(max_edge=1.0), 32),
    "dense": Case(400, ThinPlate(k=150), 32),
    "large": Case(5000, SPDE(max_edge=0.1), 4),
}
_TOLERANCE = 1e-4
_GROWTH = 4
_ENOUGH_SECONDS = 3.0
_MOST_REPLICATES = 2**17
"""A bootstrap grows until it takes long enough to time, or is several of the largest batches."""
_PACKAGES = ("densurf", "numpy", "scipy", "numba", "jax", "cupy", "nvidia-cu")


def write_benchmark(file: Path, backend: str | None = None) -> list[dict[str, Any]]:
    """Time parametric bootstraps on the CPU, and on `backend` or else on each backend that has a GPU.

    The file is written again after each row, so that a crash in a driver leaves the rows before it.
    """
    report: dict[str, Any] = {"machine": _machine(), "rows": []}
    rows = report["rows"]
    _write(file, report)
    devices = {"cpu": "CPU"}
    for name in NAMES if backend is None else [backend]:
        try:
            device = get_backend(name).device
        except BackendError as error:
            rows.append({"backend": name, "status": "unavailable", "problem": str(error)})
            continue
        if device != "CPU" or name == backend:
            devices[name] = device
    with warnings.catch_warnings(action="ignore", category=DensurfWarning):
        for model, case in CASES.items():
            fitted = fit(wave_survey(case.plots), case.basis)
            truth = _totals(fitted, "cpu", case.compared)
            for name, device in devices.items():
                row = {
                    "backend": name,
                    "device": device,
                    "model": model,
                    "latent": fitted.problem.model.latent,
                }
                rows.append(row | _examined(fitted, name, truth))
                _write(file, report)
    return list(rows)


def _examined(fitted: Fit, backend: str, truth: np.ndarray) -> dict[str, Any]:
    try:
        began = time.perf_counter()
        difference = float(np.abs(_totals(fitted, backend, len(truth)) / truth - 1).max())
        first_seconds = time.perf_counter() - began
        timings = _timings(fitted, backend, len(truth))
    except Exception as error:  # Whatever a driver raises is the finding, and must not hide the other rows.
        return {"status": "failed", "problem": f"The {backend} backend failed: {error!r}"}
    agrees = difference <= _TOLERANCE
    problem = (
        f"The {backend} backend differs from the CPU by {difference:.1e}. Do not use it on this machine."
    )
    return {
        "status": "ok" if agrees else "wrong",
        "problem": "" if agrees else problem,
        "difference": number(difference),
        "first_seconds": first_seconds,
        "refits_per_second": max(count / seconds for count, seconds in timings),
        "timings": [{"replicates": count, "seconds": seconds} for count, seconds in timings],
    }


def _totals(fitted: Fit, backend: str, count: int) -> np.ndarray:
    return np.asarray(bootstrap(fitted, count, backend=backend).replicates["abundance"].to_numpy())


def _timings(fitted: Fit, backend: str, count: int) -> Sequence[tuple[int, float]]:
    timings: list[tuple[int, float]] = []
    while not timings or (timings[-1][1] < _ENOUGH_SECONDS and count <= _MOST_REPLICATES):
        timings.append((count, bootstrap(fitted, count, generator="blocks", backend=backend).seconds))
        count *= _GROWTH
    return timings


def _machine() -> dict[str, Any]:
    """Nothing here names the machine or its user."""
    versions = {package.name: package.version for package in distributions() if package.name}
    return {
        "system": f"{platform.system()} {platform.machine()}",
        "python": platform.python_version(),
        "cores": Compute().thread_count,
        "packages": {name: versions[name] for name in sorted(versions) if name.startswith(_PACKAGES)},
    }


def _write(file: Path, report: dict[str, Any]) -> None:
    try:
        file.write_text(json.dumps(report, indent=2) + "\n", encoding="utf-8")
    except OSError as error:
        raise InputError(
            f"{file} cannot be written: {error.strerror}. Give another file with --out."
        ) from error
