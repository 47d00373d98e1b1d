"""Seeded jobs, in the first release's API. That release runs this file to leave its results in a folder."""

import sys
import warnings
from contextlib import suppress
from pathlib import Path
from unittest import mock

import numpy as np

import densurf

REPLICATES = 96
BOOTSTRAPS = {
    "detection": {"kind": "detection"},
    "parametric": {"kind": "parametric"},
    "new_field": {"kind": "parametric", "new_field": True},
    "nonparametric": {"kind": "nonparametric"},
}


def example_fit(folder):
    tables = [folder / "example" / f"{name}.csv" for name in ("segments", "observations", "grid")]
    survey = densurf.read_survey(*tables[:2], grid=tables[2], units="km")
    detection = densurf.fit_detection(survey, key="half_normal", formula="beaufort", truncation=1.0)
    return densurf.fit(survey, densurf.SPDE(max_edge=20), family=densurf.Tweedie(), detection=detection)


def resample(fit, name, **compute):
    return densurf.bootstrap(fit, REPLICATES, seed=7, threads=1, **BOOTSTRAPS[name], **compute)


def _interrupted():
    """Ctrl-C once half of a job is done. Only the release runs this, so its inner names stay right."""
    from importlib import import_module

    tally = import_module("densurf.analysis.batches.tally").Tally
    record = tally.record

    def record_until_half(self, batch, outcome):
        if self.done.mean() >= 0.5:
            raise KeyboardInterrupt
        return record(self, batch, outcome)

    return mock.patch.object(tally, "record", record_until_half)


def _leave_results(folder):
    fit = example_fit(folder)
    bootstraps = {name: resample(fit, name) for name in BOOTSTRAPS}
    densurf.Results(fit.survey, bootstraps, diagnostics={"detection": densurf.diagnose(fit)}).save(
        folder / "results"
    )
    np.savez(
        folder / "replicates.npz", **{name: each.replicates["abundance"] for name, each in bootstraps.items()}
    )
    for name in BOOTSTRAPS:
        with _interrupted(), suppress(KeyboardInterrupt):
            resample(fit, name, checkpoint=folder / f"{name}.h5")


if __name__ == "__main__":
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    _leave_results(Path(sys.argv[1]))
