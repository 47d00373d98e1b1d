"""The report's account of what was done, and of what it takes to do it again."""

from collections.abc import Iterator

from densurf._support.reporting import shown
from densurf.distance.design_based.records import TOTALS, DesignBased
from densurf.distance.detection import Detection
from densurf.distance.factors import factors_of
from densurf.distance.platforms import Platforms
from densurf.results.contents import Contents
from densurf.results.report.page import Page
from densurf.results.report.wording import joined, plural, words
from densurf.survey.segments import transect_count
from densurf.survey.survey import Survey

_BOOTSTRAPS = {
    "detection": "draws of the detection function's parameters, and their variance was added to the model's",
    "parametric": "counts simulated from the model, and their variance replaced the model's",
    "nonparametric": "resamples of the transects within strata, and their variance replaced that of the "
    "model and of any detection function",
    "weighted": "random weightings of the transects within strata, and their variance replaced that of the "
    "model and of any detection function",
    "jackknife": "surveys that each lack some transects, and the jackknife's variance replaced that of the "
    "model and of any detection function that could be refitted",
}
_RESPONSES = {
    "individuals": "the number of animals",
    "groups": "the number of groups",
    "horvitz_thompson": "the Horvitz-Thompson estimate of animals",
    "horvitz_thompson_groups": "the Horvitz-Thompson estimate of groups",
}


def survey_in_brief(results: Contents) -> str:
    return f"{_effort(results.survey)}. Analysed on {str(results.provenance['created'])[:10]}."


def _effort(survey: Survey) -> str:
    segments = survey.segments
    if survey.transect == "plot":
        return f"A survey of {plural(len(segments), 'plot')}"
    count = transect_count(segments)
    effort = segments["Effort"].sum()
    if survey.transect == "point":
        return f"A survey of {shown(effort)} visits to {plural(len(segments), 'point')}"
    length, unit = (
        (effort / 1000, "km")
        if survey.units.effort == "m" and effort > 1e4
        else (effort, survey.units.effort)
    )
    cut = f", in {plural(len(segments), 'segment')}" if len(segments) > count else ""
    return f"A survey of {shown(length)} {unit} on {plural(count, 'line transect')}{cut}"


def write(page: Page, results: Contents) -> None:
    page.section("Methods")
    for sentences in (_observation(results), _modelling(results), _uncertainty(results)):
        if paragraph := " ".join(sentences):
            page.text(paragraph)
    page.subsection("How the tables were read")
    for line in results.account:
        page.text(line)
    page.subsection("To repeat this analysis")
    record = results.provenance
    seeds = [f"{seed} for the bootstrap of {name}" for name, seed in record["seeds"].items()]
    if len(distinct := set(record["seeds"].values())) == 1:
        seeds = [f"{distinct.pop()} for the bootstrap"]
    seeds += [f"{seed} for the residuals" for seed in {each.seed for each in results.diagnostics.values()}]
    facts = {
        "Run": f"{record['created']}, on {record['platform']}",
        "Versions": ", ".join(f"{name} {version}" for name, version in record["versions"].items()),
        "Backend": ", ".join(record["backends"]),
        "Seeds": "; ".join(seeds),
        "Coordinate system": results.survey.crs,
    }
    page.facts({name: fact for name, fact in facts.items() if fact})
    page.table(["Input file", "SHA-256"], record["inputs"].items(), "The files that were read.")


def _observation(results: Contents) -> Iterator[str]:
    survey, detection = results.survey, results.detection
    yield f"The data are from {_effort(survey).replace('A', 'a', 1)}."
    if isinstance(detection, Platforms):
        for name, platform in detection.members.items():
            if platform.detection is None:
                yield f"From the platform {name}, everything in the area searched was taken to be seen."
            else:
                yield f"For the platform {name}, a {_function(platform.detection)}"
    elif detection is not None:
        yield f"A {_function(detection)}"
    if factors := factors_of(detection, results.multipliers):
        yield f"Counts were corrected by multipliers for {joined(factors)}."
    elif detection is not None:
        yield "Every animal at zero distance was taken to be seen."
    else:
        yield "Everything within a plot was taken to be counted."
    if results.design_based is not None:
        yield (
            "The design-based estimate scales each stratum's corrected count by its area over the area "
            f"searched, with the {results.design_based.variance} estimator of the variance between transects."
        )
        yield from _design_options(results.design_based)


def _function(detection: Detection) -> str:
    covariates = (
        f", with a scale that depends on {joined(detection.variables)}," if detection.variables else ""
    )
    return (
        f"{words(detection.key).replace(' ', '-')} detection function{covariates} was fitted by "
        f"maximum likelihood to {plural(detection.n, 'sighting')} between {shown(detection.left)} and "
        f"{shown(detection.right)} {detection.unit}."
    )


def _design_options(design: DesignBased) -> Iterator[str]:
    if design.post_stratified:
        yield "Its strata were drawn after the survey, and each segment went to the one that held its centre."
    if design.strata_are != "areas":
        yield TOTALS[design.strata_are]
    if design.single_transect is not None:
        yield f"Any stratum of one transect was given the {design.single_transect} variance."
    if design.bootstrap is not None:
        cv = design.bootstrap_table["cv"].iloc[0]
        how = "chosen again" if design.bootstrap.chosen else "refitted"
        yield (
            f"A bootstrap of {len(design.bootstrap.densities):,} resamples of the transects, with any "
            f"detection function {how} in each, gave it a CV of {shown(cv)}."
        )


def _modelling(results: Contents) -> Iterator[str]:
    if not (fits := list(results.fits.values())):
        return
    responses = dict.fromkeys(_RESPONSES[fit.problem.counts.response] for fit in fits)
    response = f"the column {results.survey.response}" if results.survey.response else " or ".join(responses)
    yield (
        f"{'The' if len(fits) == 1 else 'Each'} density surface model related {response} on each "
        f"{results.survey.transect.replace('line', 'segment')} to a log density, with the area searched as "
        "an offset. Any smooths and fields were integrated out by the Laplace approximation."
    )
    if results.failures:
        yield f"{joined(results.failures)} did not converge, and gave no estimate."
    if results.survey.grid is not None:
        yield (
            f"Abundance is the sum of density times area over {plural(len(results.survey.grid), 'cell')}, "
            "with the epsilon correction for the bias of detransformation (Thorson and Kristensen 2016)."
        )
        for column in {fit.problem.grid.time_column: 0 for fit in fits if len(fit.problem.grid.times) > 1}:
            yield f"Where a model has a total for each {column}, its abundance is their mean."
    if results.ensemble is not None:
        weights = results.ensemble.weights
        how = (
            "equally"
            if len({round(weight, 12) for weight in weights.values()}) == 1
            else "by the weights given"
        )
        yield f"The ensemble averages {joined(weights)} {how}, and its variance takes in their disagreement."
    if results.diagnostics:
        counts = joined(
            map(
                "{:,}".format,
                sorted({each.simulations for each in results.diagnostics.values()}),
            )
        )
        yield f"Randomised quantile residuals were tested against {counts} simulations from each model."


def _uncertainty(results: Contents) -> Iterator[str]:
    if (estimate := results.recommended) is not None and not estimate.withheld:
        yield f"The recommended estimate was made thus. {estimate.method}"
    groups: dict[tuple[str, int], list[str]] = {}
    for name, each in results.bootstraps.items():
        groups.setdefault((each.kind, len(each)), []).append(name)
    for (kind, count), names in groups.items():
        which = "Each model was" if len(names) == len(results.models) > 1 else f"The model {names[0]} was"
        if 1 < len(names) < len(results.models):
            which = f"The models {joined(names)} were"
        yield f"{which} refitted to {count:,} {_BOOTSTRAPS[kind]}."
        if kind == "parametric" and results.detection is not None:
            yield "The detection function's variance was added by the delta method."
    if carrying := [name for name, fit in results.fits.items() if fit.problem.propagate]:
        yield (
            f"In {joined(carrying)} the error of detection was a random effect inside the model (Bravington, "
            "Miller and Hedley 2021), and was counted once."
        )
    plain = [name for name in results.models if name not in results.bootstraps]
    if plain and results.survey.grid is not None:
        which = f"For {joined(plain)} there" if groups else "There"
        is_added = results.detection and not all(results.fits[name].problem.propagate for name in plain)
        added = ", with the detection function's added by the delta method" if is_added else ""
        yield f"{which} was no bootstrap: the variance is the model's own{added}."
    if results.models or results.design_based:
        yield "The sources of variance were taken to be independent, and intervals are log-normal."
