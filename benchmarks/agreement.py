"""Write the tables of docs/explanations/validation.md: densurf beside the reference values.

python -m benchmarks.agreement DATA_FOLDER
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import densurf
from benchmarks.manual import write_table
from densurf.workflow.run_file import RunFile
from tests.beluga import beluga_fit, beluga_survey, real_survey
from tests.distance.test_detection_reference import MINKE
from tests.workflow.test_trawls import trawl_fit


def off(found, expected):
    """The relative difference, or the largest of several."""
    if expected is None:
        return ""
    gaps = np.ravel(np.divide(found, expected) - 1)
    return f"{gaps[np.abs(gaps).argmax()]:+z.3%}"


def apart(found, expected):
    return "" if expected is None else f"{np.abs(np.subtract(found, expected)).max():.4f}"


def fitted(run_file, name):
    file = RunFile.read(run_file)
    options = vars(file.model(name)).copy()
    return densurf.fit(file.survey, options.pop("terms"), detection=file.detection, **options)


def write_belugas(data, reference):
    rows = []
    for year in (2017, 2022):
        for name, truth in reference[str(year)].items():
            fit = beluga_fit(data, year, name)
            found = fit.abundance()
            gaps = [
                off(getattr(found, key), truth.get(key))
                for key in ("abundance", "plug_in", "se", "se_plug_in")
            ]
            likelihood = apart(fit.log_likelihood, truth.get("log_likelihood"))
            rows.append([f"{year} `{name}`", f"{found.abundance:,.0f}", *gaps, likelihood])
    header = ["Model", "Abundance", "Corrected", "Plug-in", "SE", "Plug-in SE", "Log-likelihood"]
    write_table("belugas", header, rows)


def detection_fits(data, references):
    """For each survey, its detection functions, each with the survey and mrds's values."""
    flat = data / "flatfiles"
    minke = densurf.read_survey(flatfile=flat / "minke.csv", units="km")
    birds = densurf.read_survey(flatfile=flat / "amakihi.csv", transect="point", units="m")
    pods = real_survey(data / "dolphins" / "run.toml")[0]
    hazard = {"key": "hazard_rate"}
    amakihi = references["flatfiles"]["amakihi"]
    of_birds = dict(zip(amakihi, [hazard, hazard | {"formula": "OBs + MAS"}], strict=True))
    of_pods = {"half_normal": {}, "hazard_rate": hazard, "half_normal_log_size": {"formula": "log(size)"}}
    cases = {
        "Minke whales": (minke, 1.5, references["flatfiles"]["minke"], MINKE),
        "Amakihi, from points": (birds, 82.5, amakihi, of_birds),
        "Dolphins": (pods, 8000, references["dolphins"], of_pods),
    }
    fits = {"Belugas": [(*beluga_survey(data, 2022), references["beluga"]["detection"])]}
    for label, (survey, truncation, truths, models) in cases.items():
        fits[label] = [
            (survey, densurf.fit_detection(survey, truncation=truncation, **options), truths[name])
            for name, options in models.items()
        ]
    return fits


def write_detections(fits):
    def both(own, key):
        return np.transpose([(getattr(fit, key), truth[key]) for _, fit, truth in own if key in truth])

    rows = [
        [
            label,
            len(own),
            apart(*both(own, "log_likelihood")),
            off(*both(own, "average_p")),
            off(*both(own, "average_p_cv")),
        ]
        for label, own in fits.items()
    ]
    write_table("detection", ["Survey", "Models", "Log-likelihood", "Average p", "Its CV"], rows)


def design_based_rows(data, references, minke):
    pairs = {"abundance": [], "cv": []}
    for survey, detection, truth in minke:
        if "abundance" in truth:
            found = densurf.design_based(survey, detection).summary()
            strata = found["strata"] | {"Total": found}
            for key, own in pairs.items():
                own += [(strata[name][key], value) for name, value in truth[key].items()]
    yield [
        "Minke whales, design-based, by stratum",
        "mrds",
        *(off(*np.transpose(own)) for own in pairs.values()),
        "",
    ]
    found = densurf.run(data / "beluga" / "design_based_2022.toml").design_based
    truth = references["beluga"]["design_based_2022"]
    yield ["Belugas 2022, design-based", "mrds", *(off(getattr(found, key), truth[key]) for key in pairs), ""]


def bootstrap_row(data, reference):
    truth = reference["bootstrap_2022_spde"]
    draws = data / "beluga" / "detection_draws.csv"
    found = densurf.bootstrap(beluga_fit(data, 2022, "spde"), 500, draws=draws)
    totals = off(found.replicates["abundance"].to_numpy()[:20], truth["first_20"])
    return [
        "Their SPDE bootstrap: 20 replicates, and the SD of 500",
        "TMB",
        totals,
        off(found.sd, truth["sd_of_500"]),
        "",
    ]


def smooth_rows(data, references):
    names = ["xy", "xy_depth", "depth_nb"]
    fits = [fitted(data / "dolphins" / "run.toml", name) for name in names]
    totals, freedoms = ([references["dolphins"][name][key] for name in names] for key in ("plug_in", "edf"))
    yield [
        "Dolphins, three models",
        "dsm",
        off([fit.abundance().plug_in for fit in fits], totals),
        "",
        f"edf {apart([fit.edf for fit in fits], freedoms)}",
    ]
    fit = fitted(data / "fin_whales" / "run.toml", "habitat")
    found = fit.abundance()
    truth = references["fin_whales"]["habitat"]
    yield [
        "Fin whales, from ship and plane",
        "dsm",
        off(found.plug_in, truth["plug_in"]),
        off(found.se_plug_in / found.plug_in, truth["cv_given_detection"]),
        f"Concurvity {apart(fit.term_tests['concurvity'].to_numpy(), truth['worst_concurvity'])}",
    ]
    found = fitted(data / "fin_whales" / "run.toml", "propagated").abundance()
    truth = references["fin_whales"]["propagated"]
    gaps = [off(getattr(found, key), truth[key]) for key in ("plug_in", "se_plug_in")]
    yield ["The same, with `propagate`", "`dsm_varprop`", *gaps, ""]
    found = fitted(data / "seals" / "hooded.toml", "thin_plate_nb").abundance()
    yield [
        "Hooded seals, thin plate",
        "mgcv",
        off(found.plug_in, references["seals"]["hooded"]["thin_plate_nb"]),
        "",
        "",
    ]


def trawl_row(data, reference):
    totals, cvs, likelihoods = [], [], []
    for name in ("pcod", "yelloweye", "dogfish"):
        for model, truth in reference[name].items():
            fit = trawl_fit(data, name, model)
            likelihoods.append((fit.log_likelihood, truth["log_likelihood"]))
            times = fit.summary()["times"]
            for time, theirs in truth["times"].items():
                ours = times[time]
                totals += [(ours[key], theirs[key]) for key in ("abundance", "plug_in")]
                cvs.append((ours["se_plug_in"] / ours["plug_in"], theirs["cv_plug_in"]))
    return [
        f"Each year of {len(likelihoods)} trawl models",
        "sdmTMB",
        off(*np.transpose(totals)),
        off(*np.transpose(cvs)),
        f"Log-likelihood {apart(*np.transpose(likelihoods))}",
    ]


def main(data):
    references = {path.parent.name: json.loads(path.read_text()) for path in data.glob("*/reference.json")}
    detections = detection_fits(data, references)
    write_detections(detections)
    write_belugas(data, references["beluga"])
    rows = [
        *design_based_rows(data, references, detections["Minke whales"]),
        bootstrap_row(data, references["beluga"]),
        *smooth_rows(data, references),
        trawl_row(data, references["trawl"]),
    ]
    write_table("other estimates", ["Estimate", "Against", "Total", "Its CV or SE", "Also"], rows)


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore", category=densurf.DensurfWarning):
        main(Path(sys.argv[1]))
