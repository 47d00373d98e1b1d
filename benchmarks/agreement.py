"""Print the tables of docs/explanations/validation.md: densurf beside the reference values.

python -m benchmarks.agreement DATA_FOLDER
"""

import json
import sys
import warnings
from pathlib import Path

import numpy as np

import densurf
from tests.beluga import beluga_fit, beluga_survey
from tests.distance.test_detection_reference import MINKE


def row(*cells):
    print("|", " | ".join(map(str, cells)), "|")


def off(found, expected):
    return "" if expected is None else f"{found / expected - 1:+.3%}"


def belugas(data, reference):
    for year in (2017, 2022):
        for name, truth in reference[str(year)].items():
            fit = beluga_fit(data, year, name)
            found = fit.abundance()
            gaps = [
                off(getattr(found, key), truth.get(key))
                for key in ("abundance", "plug_in", "se", "se_plug_in")
            ]
            gap = f"{fit.log_likelihood - truth['log_likelihood']:+.4f}" if "log_likelihood" in truth else ""
            row(year, name, f"{found.abundance:,.0f}", *gaps, gap)
    draws, truth = data / "beluga" / "detection_draws.csv", reference["bootstrap_2022_spde"]
    found = densurf.bootstrap(beluga_fit(data, 2022, "spde"), 500, draws=draws)
    worst = np.abs(found.replicates["abundance"][:20] / truth["first_20"] - 1).max()
    print(f"bootstrap: first 20 within {worst:.4%}; SD {found.sd:.1f}, {off(found.sd, truth['sd_of_500'])}")


def detections(data, references):
    flat, dolphins = data / "flatfiles", data / "dolphins"
    minke = densurf.read_survey(flatfile=flat / "minke.csv", units="km")
    birds = densurf.read_survey(flatfile=flat / "amakihi.csv", transect="point", units="m")
    pods = densurf.read_survey(dolphins / "segments.csv", dolphins / "observations.csv", units="m")
    hazard = {"key": "hazard_rate"}
    cases = {
        "minke": (minke, 1.5, references["flatfiles"]["minke"], list(MINKE.values()), list(MINKE)),
        "amakihi": (
            birds,
            82.5,
            references["flatfiles"]["amakihi"],
            [hazard, hazard | {"formula": "OBs + MAS"}],
            None,
        ),
        "dolphins": (pods, 8000, references["dolphins"], [{}, hazard, {"formula": "log(size)"}], None),
    }
    worst("beluga", [(beluga_survey(data, 2022)[1], references["beluga"]["detection"])])
    for label, (survey, truncation, truths, options, names) in cases.items():
        fits = [densurf.fit_detection(survey, truncation=truncation, **each) for each in options]
        pairs = [(fit, truths[name]) for fit, name in zip(fits, names or truths, strict=False)]
        worst(label, pairs)
        gaps = [
            [
                abs((found if s == "Total" else found["strata"][s])[key] / truth[key][s] - 1)
                for key in ("abundance", "cv")
            ]
            for fit, truth in pairs
            if "abundance" in truth
            for found in [densurf.design_based(survey, fit).summary()]
            for s in truth["abundance"]
        ]
        if gaps:
            print("design-based abundance and CV within {:.3%} and {:.3%}".format(*np.max(gaps, axis=0)))


def worst(label, pairs):
    gap = max(abs(fit.log_likelihood - truth["log_likelihood"]) for fit, truth in pairs)
    shares = (
        max(abs(getattr(fit, key) / truth[key] - 1) for fit, truth in pairs if key in truth)
        for key in ("average_p", "average_p_cv")
    )
    row(label, len(pairs), f"{gap:.4f}", *(f"{share:.3%}" for share in shares))


def run_files(data, references):
    for name, fit in densurf.run(data / "dolphins" / "run.toml", replicates=0).fits.items():
        truth, found = references["dolphins"][name], fit.abundance().plug_in
        row("dolphins", name, f"{found:,.0f}", off(found, truth["plug_in"]), f"{fit.edf - truth['edf']:+.3f}")
    for name, fit in densurf.run(data / "seals" / "hooded.toml").fits.items():
        found = fit.abundance()
        row(
            "seals",
            name,
            f"{found.plug_in:,.0f}",
            off(found.plug_in, references["seals"]["hooded"].get(name)),
            found,
        )
    found = densurf.run(data / "beluga" / "design_based_2022.toml").design_based
    truth = references["beluga"]["design_based_2022"]
    row(
        "beluga design-based",
        f"{found.abundance:,.0f}",
        off(found.abundance, truth["abundance"]),
        off(found.cv, truth["cv"]),
    )


def main(data):
    warnings.simplefilter("ignore", densurf.DensurfWarning)
    references = {path.parent.name: json.loads(path.read_text()) for path in data.glob("*/reference.json")}
    belugas(data, references["beluga"])
    detections(data, references)
    run_files(data, references)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
