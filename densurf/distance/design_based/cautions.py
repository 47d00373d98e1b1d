"""What a user should know about a design-based estimate."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from densurf.distance.design_based.records import DesignBased
from densurf.distance.design_based.strata import Sample
from densurf.survey.survey import Survey
from densurf.tables.columns import quoted

_SINGLE = {
    "poisson": "its sightings are taken to fall at random. Animals usually cluster, so the CV is "
    "probably too small.",
    "pooled": "its sightings are taken to cluster as much as those of the other strata do.",
}


def cautions_of(result: DesignBased, survey: Survey, samples: Sequence[Sample], rows: int) -> Iterator[str]:
    strata = result.strata

    def named(names: list[str]) -> str:
        if len(strata) == 1:
            return "the survey"
        return f"{'stratum' if len(set(names)) == 1 else 'each of the strata'} {quoted(names)}"

    yield from _repeated_strata(survey, result)
    if result.total.seen == 0:
        yield "Nothing was counted, so the design-based estimate is 0 and has no CV."
    elif empty := [name for name, stratum in strata.items() if stratum.seen == 0]:
        yield f"Nothing was counted in {named(empty)}, so its design-based estimate is 0, with no CV."
    if survey.response is None and rows == 1:
        yield "The design-based estimate rests on only one sighting."
    single = [sample for sample in samples if len(sample.covered) == 1]
    # With times, `time_cautions` says when.
    if single and (result.single_transect or not result.times or single[0].platform):
        platforms = [sample.platform for sample in single if sample.platform]
        where = named([sample.stratum for sample in single]) + (
            f" from {quoted(platforms)}" * bool(platforms)
        )
        if result.single_transect is not None and not math.isnan(result.total.cv_encounter):
            yield f"There is a single transect in {where}, so as asked, {_SINGLE[result.single_transect]}"
        else:
            yield (
                f"There is a single transect in {where}, so the variance of its encounter rate cannot be "
                "estimated, and no design-based CV is given for it or for the total. Merge strata, give "
                "independent lines or points their own 'Transect.Label', or assume a variance with "
                'single_transect = "poisson", or "pooled" if other strata have several.'
            )
    yield from _shared_strata(samples)
    if unknown := [name for name, stratum in strata.items() if math.isnan(stratum.area)]:
        weighted = len(strata) > 1 and result.strata_are == "areas"
        yield (
            f"No 'Area' is known for {named(unknown)}, so the design-based estimate gives density alone."
            + " The total weights the strata by their covered areas." * weighted
        )
    if math.isnan(result.total.cv_detection) and result.total.seen > 0:
        yield "The detection function's variance is unknown, so the design-based total has no CV."
    # A point's effort may be thousands of snapshots or minutes, all of the same ground.
    visits = max(survey.segments["Effort"].mean(), 1.0) if survey.transect == "point" else 1.0
    if small := [name for name, each in strata.items() if each.covered_area > 10 * visits * each.area]:
        yield (
            f"The area covered in {named(small)} is more than 10 times its 'Area'. Unless it was searched "
            "many times over, check the units of effort, distance and area."
        )


def _repeated_strata(survey: Survey, result: DesignBased) -> Iterator[str]:
    """Distance's users also put years, visits and species in `Region.Label`."""
    areas = np.array([stratum.area for stratum in result.strata.values()])
    reused = survey.segments.duplicated("Sample.Label", keep=False).mean() > 0.5
    if result.strata_are == "areas" and len(areas) > 1 and reused and np.all(areas == areas[0]):
        yield (
            f"The {len(areas)} strata have the same 'Area' and share their transects' labels. The "
            "design-based total adds them up as separate places. If they are repeated surveys of one place, "
            'set strata_are = "repeats"; if they are species, strata_are = "species".'
        )


def _shared_strata(samples: Sequence[Sample]) -> Iterator[str]:
    platforms: dict[str, set[str]] = {}
    for sample in samples:
        platforms.setdefault(sample.stratum, set()).add(sample.platform)
    if shared := [name for name, own in platforms.items() if len(own) > 1]:
        yield (
            f"Several platforms searched {quoted(shared)}, and their densities are averaged by the areas "
            "that they covered. That holds only if each sampled all of it. If they worked in different "
            "parts, give each part its own 'Region.Label' and 'Area'."
        )
