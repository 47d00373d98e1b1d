"""Surveys with the effort of the 2017 beluga survey, each with a new SPDE field and new Tweedie counts."""

from densurf.simulation import Effort, Study, Truth
from densurf.workflow.run_file import RunFile
from tests.beluga import beluga_fit


def beluga_study(reference_data, replicates, *, scaled):
    """With `scaled`, each field has the real survey's total. Otherwise totals run from 1 to a billion."""
    fit = beluga_fit(reference_data, 2017, "spde")
    truth = Truth(fit, new_field=True, abundance=fit.abundance().abundance if scaled else None)
    known = {name: each.value for name, each in fit.problem.counts.multipliers.items()}
    designs = {"2017": Effort(fit.survey, observer=fit.detection, multipliers=known)}
    models = RunFile.read(reference_data / "beluga" / "2017.toml").models(["spde"])
    options = {"replicates": replicates, "design_based": False, "seed": 1}
    return Study({"scaled" if scaled else "free": truth}, designs, models, **options)
