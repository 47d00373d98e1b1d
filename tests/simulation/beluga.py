"""Surveys with the effort of the 2017 beluga survey, each with a new SPDE field and new Tweedie counts."""

import warnings
from functools import cache

import densurf
from densurf.cli.run_file import RunFile
from densurf.simulation import Effort, Study, Truth


@cache
def beluga_fit(reference_data):
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        run = RunFile.read(reference_data / "beluga" / "2017.toml")
        model = run.model("spde")
        return densurf.fit(
            run.survey, *model.terms, detection=run.detection, multipliers=run.multipliers
        ), model


def beluga_study(reference_data, replicates, *, scaled, seed=1):
    """With `scaled`, each field has the real survey's total. Otherwise totals run from 1 to a billion."""
    fit, model = beluga_fit(reference_data)
    truth = Truth(fit, new_field=True, abundance=fit.abundance().abundance if scaled else None)
    known = {name: each.value for name, each in fit.problem.counts.multipliers.items()}
    design = Effort(fit.survey, observer=fit.detection, multipliers=known)
    truths = {"scaled" if scaled else "free": truth}
    return Study(
        truths, {"2017": design}, {"spde": model}, replicates=replicates, design_based=False, seed=seed
    )
