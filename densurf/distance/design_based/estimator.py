"""The Horvitz-Thompson estimator: each animal counted stands for 1 / (p * multipliers) animals."""

from dataclasses import replace
from typing import Any, get_args

import numpy as np
import pandas as pd

from densurf._support.arguments import require_count, require_kind, takes_r_values
from densurf._support.errors import InputError, announce, rows_of, source_of, suggest
from densurf._support.streams import require_seed
from densurf.distance.cautions import data_cautions, dominant_record
from densurf.distance.design_based.bootstrap import DesignResampler, bootstrap_cautions, rankings_for
from densurf.distance.design_based.cautions import cautions_of
from densurf.distance.design_based.encounter import ESTIMATORS, unlabelled_transects
from densurf.distance.design_based.post_strata import design_strata, post_strata
from densurf.distance.design_based.records import DesignBased
from densurf.distance.design_based.strata import (
    Areas,
    StrataAre,
    Stratum,
    Transects,
    levels_of,
    mean_over,
    total_of,
)
from densurf.distance.design_based.times import pooled_times, time_cautions, times_of
from densurf.distance.design_based.variance import CountedRows, SingleTransect
from densurf.distance.detection.window import seen_once, sighting_table
from densurf.distance.factors import factors_of, product
from densurf.distance.multipliers import Multipliers, as_multipliers
from densurf.distance.platforms import AnyDetection, Platforms
from densurf.distance.resampling import TransectSampler
from densurf.survey.survey import Survey
from densurf.tables.columns import as_labels, find_column
from densurf.tables.findings import Findings

_MOST_REPLICATES = 1_000_000


@takes_r_values
def design_based(
    survey: Survey,
    detection: AnyDetection | None = None,
    *,
    multipliers: Multipliers | None = None,
    variance: str | None = None,
    time: str | None = None,
    single_transect: SingleTransect | None = None,
    strata_are: StrataAre = "areas",
    by: str | None = None,
    polygons: Any = None,
    named_by: str | None = None,
    regions: bool = False,
    replicates: int = 0,
    reselect: bool | pd.DataFrame = False,
    seed: int = 1,
) -> DesignBased:
    """Estimate density and abundance from the design alone, by stratum and in total.

    The variance has three independent parts: between transects, of their estimated totals (as in mrds, after
    Innes et al.); the detection function's, by the delta method; and the multipliers'.

    Parameters
    ----------
    survey : Survey
        The survey, with the areas of its strata or a grid.
    detection : Detection or Platforms, optional
        Needed for lines and points. Plots have none.
    multipliers : mapping, optional
        Factors on the probability of counting an animal, by name.
    variance : str, optional
        "R2" (the default for lines and loose plots), "P2" (for points), "R3" or "P3" for random designs;
        "S2" or "O2" for systematic ones; "kingsley" (for plots that lie along transects).
    time : str, optional
        A column of the segments. Each of its values is then a survey of its own, under `times`, and the
        total is the mean over them.
    single_transect : {"poisson", "pooled"}, optional
        The variance to assume for a stratum of one transect, which otherwise has none: that of sightings
        that fall at random, or that times the other strata's overdispersion.
    strata_are : {"areas", "repeats", "random_repeats", "species"}
        Areas are added up. Repeat surveys of one place are averaged by effort; "random_repeats" takes the
        variance between them, for the mean over a period that they sample. Species' densities are added.
    by : str, optional
        The column that holds the repeats or species, if not `Region.Label`, which then still holds areas.
    polygons, named_by : optional
        Post-stratify by polygons: files, tables or shapely geometries by name, or one file with `named_by`
        as its column of names.
    regions : bool
        Post-stratify by the grid's regions.
    replicates, seed : int
        Those of a bootstrap of the transects within strata, with the detection function refitted to each.
    reselect : DataFrame or bool
        Choose the detection function again in each replicate: among those of a table from
        `rank_detections`, by its criterion, or with True among each platform's `candidates`.

    Returns
    -------
    DesignBased

    Examples
    --------
    >>> import densurf, pandas as pd
    >>> plots = pd.DataFrame({"Region.Label": list("aaabbb"), "area": 2, "n": [3, 5, 4, 8, 6, 10]})
    >>> strata = pd.DataFrame({"Region.Label": ["a", "b"], "Area": 100})
    >>> survey = densurf.read_survey(plots, strata=strata, transect="plot", response="n", units="km")
    >>> round(densurf.design_based(survey).abundance)
    600
    >>> round(densurf.design_based(survey, strata_are="repeats").abundance)
    300
    """
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, AnyDetection | None)
    _check_options(strata_are, single_transect, by, polygons=polygons, named_by=named_by, regions=regions)
    _check_bootstrap(replicates, reselect, seed, strata_are)
    multipliers = as_multipliers(multipliers)
    findings = Findings()
    estimators = _estimators(survey, detection, variance)
    table, segment, sizes = _counted(survey, detection)
    of_data = data_cautions(survey, detection, multipliers, [by] if by else [])
    if by is not None and find_column(survey.segments, by) == "Region.Label":
        by = None
    places = strata_are == "areas" or by is not None
    require_kind("time", time, str | None)
    times, occasion = times_of(survey, time)
    transects = _transects(survey, detection, segment, occasion, places=places)
    redrawn = polygons is not None or regions
    if redrawn:
        designed = survey if places else _as_one_stratum(survey)
        areas = post_strata(designed, transects.covered, occasion, polygons, named_by, findings)
    else:
        areas = design_strata(survey)
    surveys = [
        _strata(transects, areas, table, strata_are, by, searched=occasion == code, nested=places or redrawn)
        for code in range(max(len(times), 1))
    ]
    strata = mean_over(surveys)
    total = total_of(strata, strata_are)

    factors = factors_of(detection, multipliers)
    probability = product(factors.values(), table) * (detection.probability(table) if detection else 1.0)
    tally = CountedRows(
        table,
        sizes,
        areas.weight[segment],
        probability,
        detection,
        factors,
        estimators,
        single_transect,
        total.samples,
        of_sightings=survey.response is None,
    )
    variance = " and ".join(dict.fromkeys(estimators.values()))

    def within(counted: CountedRows, own: dict[str, Stratum]) -> DesignBased:
        by_name = {name: counted.estimate(stratum) for name, stratum in own.items()}
        repeats = list(by_name.values()) if strata_are == "random_repeats" else []
        return DesignBased(
            counted.estimate(total_of(own, strata_are), repeats),
            by_name,
            variance,
            survey.units.area,
            strata_are=strata_are,
            single_transect=single_transect,
            post_stratified=redrawn,
        )

    def estimate(counted: CountedRows) -> DesignBased:
        by_time = {name: within(counted, own) for name, own in zip(times, surveys, strict=False) if own}
        return replace(within(counted, strata), times=by_time)

    result = estimate(tally)
    if survey.response is None and np.any(sizes != 1):
        result = replace(result, groups=estimate(replace(tally, count=np.ones(len(table)))))
    findings.warnings.extend([*of_data, *dominant_record(survey, table, sizes)])
    findings.warnings.extend(pooled_times(survey) if time is None and strata_are == "areas" else ())
    findings.warnings.extend(unlabelled_transects(survey))
    findings.warnings.extend(cautions_of(result, survey, total.samples, len(table)))
    findings.warnings.extend(time_cautions(result))
    if replicates:
        sampler = TransectSampler(survey, detection, strata=places, time=time)
        sampler.require_several()
        rankings = rankings_for(reselect, tally, sampler.functions)
        resampler = DesignResampler(tally, sampler, rankings, transects.covered * areas.weight, segment)
        result = replace(result, bootstrap=(bootstrap := resampler.run(strata, total, replicates, seed)))
        findings.warnings.extend([*sampler.cautions(), *bootstrap_cautions(bootstrap)])
    result = replace(result, warnings=tuple(findings.warnings))
    announce(result.warnings)
    return result


def _check_options(
    strata_are: str,
    single_transect: str | None,
    by: str | None,
    *,
    polygons: Any,
    named_by: Any,
    regions: Any,
) -> None:
    require_kind("by", by, str | None)
    require_kind("named_by", named_by, str | None)
    require_kind("regions", regions, bool)
    if strata_are not in get_args(StrataAre):
        raise InputError(f"strata_are is '{strata_are}'. {suggest(str(strata_are), get_args(StrataAre))}")
    if single_transect not in (None, *get_args(SingleTransect)):
        advice = suggest(str(single_transect), get_args(SingleTransect))
        raise InputError(f"single_transect is '{single_transect}'. {advice}")
    if by is not None and strata_are == "areas":
        raise InputError(
            '`by` names a column of repeats or species. Say which, as in strata_are = "species". The column '
            "that names polygons is `named_by`."
        )
    if polygons is not None and regions:
        raise InputError("Post-stratify by `polygons` or by `regions`, and not by both.")
    if named_by is not None and polygons is None:
        raise InputError("`named_by` is a column of `polygons`, and there are none. Give them.")


def _check_bootstrap(replicates: int, reselect: object, seed: int, strata_are: str) -> None:
    require_count(replicates, "replicates", least=0)
    require_kind("reselect", reselect, bool | pd.DataFrame)
    require_seed(seed)
    if replicates == 1 or replicates > _MOST_REPLICATES:
        raise InputError(f"replicates is {replicates:,}. Give from 2 to {_MOST_REPLICATES:,}, or 0 for none.")
    if reselect is not False and not replicates:
        raise InputError("`reselect` belongs to the bootstrap. Give it `replicates`, such as 999.")
    if replicates and strata_are == "random_repeats":
        raise InputError(
            'Resampling transects leaves out the variance between repeats. Use strata_are = "repeats", or '
            "leave out `replicates`."
        )


def _estimators(survey: Survey, detection: AnyDetection | None, given: str | None) -> dict[str, str]:
    """The estimator of each platform's variance between transects. A survey without platforms has one, ""."""
    kinds = {"": (survey.transect, survey.segments)}
    if isinstance(detection, Platforms):
        kinds = {
            name: (platform.transect, survey.segments.iloc[detection.rows(survey.segments, name)])
            for name, platform in detection.members.items()
        }
    if given is None:
        return {name: _default_estimator(*kind) for name, kind in kinds.items()}
    names = {name.casefold(): name for name in ESTIMATORS}
    if str(given).casefold() not in names:
        raise InputError(f"There is no encounter-rate variance '{given}'. {suggest(str(given), ESTIMATORS)}")
    return dict.fromkeys(kinds, names[given.casefold()])


def _default_estimator(transect: str, segments: pd.DataFrame) -> str:
    if transect == "plot":
        return "kingsley" if segments.duplicated(["Region.Label", "Transect.Label"]).any() else "R2"
    return "P2" if transect == "point" else "R2"


def _counted(survey: Survey, detection: AnyDetection | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """The rows that hold counts, the segment of each, and its number of animals."""
    if detection is not None:
        detection.check_applies(survey)
    if survey.response is not None:
        counts = survey.segments[survey.response].to_numpy(float)
        if np.any(counts < 0):
            raise InputError(
                f"{source_of(survey.segments)}: '{survey.response}' is negative in "
                f"{rows_of(survey.segments, counts < 0)}. A design-based estimate needs counts or catches."
            )
        return survey.segments, np.arange(len(counts)), counts
    if detection is None:
        table = sighting_table(survey)
        table = table[seen_once(table, None) & (table["segment"].to_numpy() >= 0)]
    else:
        table = detection.counted(survey)
    return table, table["segment"].to_numpy(np.int64), table["size"].to_numpy(float)


def _transects(
    survey: Survey, detection: AnyDetection | None, segment: np.ndarray, occasion: np.ndarray, *, places: bool
) -> Transects:
    """Unless the values of `Region.Label` are `places`, a label is one transect in all of them."""
    segments = survey.segments
    covered = survey.covered_area() if detection is None else detection.covered_area(survey)
    platform = np.full(len(segments), "")
    if isinstance(detection, Platforms):
        platform = as_labels(segments[detection.column]).to_numpy(str)
    line = occasion
    for labels in (platform, segments["Transect.Label"], *([segments["Region.Label"]] if places else [])):
        codes, values = pd.factorize(labels)
        line = line * len(values) + codes
    return Transects(segments, covered, platform, line, segment)


def _as_one_stratum(survey: Survey) -> Survey:
    return replace(survey, segments=survey.segments.assign(**{"Region.Label": ""}), strata=None)


def _strata(
    transects: Transects,
    areas: Areas,
    table: pd.DataFrame,
    strata_are: StrataAre,
    by: str | None,
    *,
    searched: np.ndarray,
    nested: bool,
) -> dict[str, Stratum]:
    """The strata that are reported. A repeat or a species sums any places that are `nested` in it."""
    if strata_are == "areas" or not nested:
        return transects.strata(areas, searched, np.ones(len(table), bool))
    levels = levels_of(by or "Region.Label", transects, table, strata_are)
    if not levels:
        raise InputError(f"Nothing was counted, so '{by}' has no species to estimate.")
    places = {name: transects.strata(areas, own & searched, rows) for name, (own, rows) in levels.items()}
    return {name: total_of(own, "areas") for name, own in places.items() if own}
