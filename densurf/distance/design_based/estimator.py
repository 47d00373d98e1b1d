"""The Horvitz-Thompson estimator: each animal counted stands for 1 / (p * multipliers) animals."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from densurf._support.arguments import require_kind
from densurf._support.errors import InputError, announce, rows_of, source_of, suggest
from densurf.distance.cautions import data_cautions, dominant_record
from densurf.distance.design_based.encounter import ESTIMATORS, transects_in_order, unlabelled_transects
from densurf.distance.design_based.records import DesignBased, StratumEstimate
from densurf.distance.design_based.times import pooled_times, time_cautions
from densurf.distance.detection import Detection
from densurf.distance.detection.window import seen_once, sighting_table
from densurf.distance.multipliers import Multiplier, Multipliers, as_multipliers, combined
from densurf.survey.survey import Survey
from densurf.tables.columns import label_of, quoted, require_columns


def design_based(
    survey: Survey,
    detection: Detection | None = None,
    *,
    multipliers: Multipliers | None = None,
    variance: str | None = None,
    time: str | None = None,
) -> DesignBased:
    """Estimate density and abundance from the design alone, by stratum and in total.

    The variance has three independent parts: between transects, of their estimated totals (as in mrds, after
    Innes et al.); the detection function's, by the delta method; and the multipliers'.

    Parameters
    ----------
    survey : Survey
        The survey, with the areas of its strata or a grid.
    detection : Detection, optional
        Needed for lines and points. Plots have none.
    multipliers : mapping, optional
        Factors on the chance of counting an animal, such as {"availability": 0.5}.
    variance : str, optional
        "R2" (the default for lines and loose plots), "P2" (for points), "R3" or "P3" for random designs;
        "S2" or "O2" for systematic ones; "kingsley" (for plots that lie along transects).
    time : str, optional
        A column of the segments. Each of its values is then a survey of its own, under `times`, and the
        total is the mean over them.

    Returns
    -------
    DesignBased

    Examples
    --------
    >>> hauls = pd.DataFrame({"year": [2020, 2020, 2021, 2021], "catch": [2, 4, 5, 7], "area": 1.0})
    >>> strata = pd.DataFrame({"Region.Label": ["bank"], "Area": [100.0]})
    >>> survey = densurf.read_survey(hauls, strata=strata, transect="plot", response="catch", units="km")
    >>> round(densurf.design_based(survey, time="year").times["2021"].abundance)
    600
    """
    require_kind("survey", survey, Survey)
    require_kind("detection", detection, Detection | None)
    variance = _estimator_name(survey, variance)
    table, segment, sizes = _counted(survey, detection)
    covered = survey.covered_area(detection.left, detection.right) if detection else survey.covered_area()
    factors = as_multipliers(multipliers)
    cautions = data_cautions(survey, detection, factors)
    chance = combined(factors, table) * (detection.probability(table) if detection else 1.0)
    require_kind("time", time, str | None)
    times = {name: _strata(survey, covered, segment, rows) for name, rows in _times(survey, time).items()}
    strata = _mean_over(times) if times else _strata(survey, covered, segment, np.arange(len(covered)))
    sample = _Sample(table, chance, detection, factors, variance)

    def within(parts: list[_Stratum], counts: np.ndarray) -> DesignBased:
        by_name = {name: sample.estimate(own, counts) for name, own in _by_name(parts).items()}
        return DesignBased(sample.estimate(parts, counts), by_name, variance, survey.units.area)

    def estimate(counts: np.ndarray) -> DesignBased:
        return replace(
            within(strata, counts), times={name: within(own, counts) for name, own in times.items()}
        )

    result = estimate(sizes)
    grouped = survey.response is None and bool(np.any(sizes != 1))
    result = replace(
        result,
        groups=estimate(np.ones(len(table))) if grouped else None,
        warnings=(
            *cautions,
            *dominant_record(survey, table, sizes),
            *(pooled_times(survey) if time is None else ()),
            *unlabelled_transects(survey),
            *_repeated_strata(survey, result),
            *_cautions(result, survey, len(table)),
            *time_cautions(result),
        ),
    )
    announce(result.warnings)
    return result


@dataclass(frozen=True)
class _Stratum:
    """`covered` is each transect's area. `rows` are the sightings counted here, on transects `transect`.

    It is one of `repeats` surveys of its area, which are averaged.
    """

    name: str
    area: float
    covered: np.ndarray
    rows: np.ndarray
    transect: np.ndarray
    repeats: int = 1


@dataclass(frozen=True)
class _Sample:
    """The rows that hold counts, with the chance that an animal in the covered area is counted in each."""

    table: pd.DataFrame
    chance: np.ndarray
    detection: Detection | None
    multipliers: dict[str, Multiplier]
    variance: str

    def estimate(self, strata: list[_Stratum], counts: np.ndarray) -> StratumEstimate:
        """The mean density over strata, weighted by their areas or, if one is unknown, by those covered."""
        areas = np.array([stratum.area / stratum.repeats for stratum in strata])
        covered = np.array([stratum.covered.sum() for stratum in strata])
        weights = areas if np.isfinite(areas).all() else covered
        expansions = weights / weights.sum() / covered
        rows = np.concatenate([stratum.rows for stratum in strata])
        parts = counts[rows] / self.chance[rows] * np.repeat(expansions, [len(s.rows) for s in strata])
        density = float(parts.sum())
        transects = sum(len(stratum.covered) for stratum in strata)
        known = float(areas.sum()), float(covered.sum()), transects, float(counts[rows].sum()), density
        if density == 0:
            return StratumEstimate(*known, math.nan, math.nan, math.nan, math.nan)

        # Each source of error is a squared CV with its degrees of freedom.
        table, shares = self.table.iloc[rows], parts / density
        between = np.array([self._between_transects(stratum, counts) for stratum in strata])
        between[:, 0] *= (expansions / density) ** 2
        detection = np.zeros((0, 2))
        if self.detection is not None:
            freedom = self.detection.n - len(self.detection.names)
            detection = np.array([[self.detection.cv(table, shares) ** 2, freedom]])
        factors = np.reshape(
            [
                (each.cv_of_total(table, shares) ** 2, each.degrees_of_freedom)
                for each in self.multipliers.values()
            ],
            (-1, 2),
        )
        squares, freedoms = np.vstack([between, detection, factors]).T
        unsure = float(np.sum(squares**2 / freedoms))
        cvs = [math.sqrt(source[:, 0].sum()) for source in (between, detection, factors)]
        return StratumEstimate(
            *known, cvs[0], cvs[1], cvs[2], float(squares.sum() ** 2 / unsure) if unsure else math.inf
        )

    def _between_transects(self, stratum: _Stratum, counts: np.ndarray) -> tuple[float, float]:
        """The variance of the number in the covered area, and its degrees of freedom."""
        if len(stratum.covered) < 2:
            return math.nan, math.nan
        present = counts[stratum.rows] / self.chance[stratum.rows]
        totals = np.bincount(stratum.transect, present, minlength=len(stratum.covered))
        variance, freedom = ESTIMATORS[self.variance](totals, stratum.covered)
        coverage = stratum.covered.sum() / stratum.area
        if self.variance == "kingsley" and coverage <= 1:
            # The finite population correction spares what was photographed, but not what was missed there.
            missed = np.maximum(1 - self.chance[stratum.rows], 0)
            variance += coverage * (np.sum(missed * present / self.chance[stratum.rows]) - variance)
        return variance, freedom


def _times(survey: Survey, column: str | None) -> dict[str, np.ndarray]:
    """The segments of each time."""
    if column is None:
        return {}
    values = require_columns(survey.segments, [column], "`time`", factors=[column])[column]
    codes, times = pd.factorize(values, sort=True)
    return {label_of(time): np.flatnonzero(codes == code) for code, time in enumerate(times)}


def _mean_over(times: dict[str, list[_Stratum]]) -> list[_Stratum]:
    """Each survey of a stratum stands for an equal share of it, so that their sum is the mean over time."""
    surveys = _by_name([stratum for strata in times.values() for stratum in strata]).values()
    return [replace(stratum, repeats=len(own)) for own in surveys for stratum in own]


def _by_name(strata: list[_Stratum]) -> dict[str, list[_Stratum]]:
    named: dict[str, list[_Stratum]] = {}
    for stratum in strata:
        named.setdefault(stratum.name, []).append(stratum)
    return named


def _estimator_name(survey: Survey, given: str | None) -> str:
    if given is None:
        in_strips = survey.segments.duplicated(["Region.Label", "Transect.Label"]).any()
        return {"line": "R2", "point": "P2", "plot": "kingsley" if in_strips else "R2"}[survey.transect]
    names = {name.casefold(): name for name in ESTIMATORS}
    if str(given).casefold() not in names:
        raise InputError(f"There is no encounter-rate variance '{given}'. {suggest(str(given), ESTIMATORS)}")
    return names[given.casefold()]


def _counted(survey: Survey, detection: Detection | None) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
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


def _strata(survey: Survey, covered: np.ndarray, segment: np.ndarray, chosen: np.ndarray) -> list[_Stratum]:
    """The strata of the `chosen` segments."""
    segments = survey.segments
    areas = {} if survey.strata is None else dict(survey.strata[["Region.Label", "Area"]].to_numpy())
    labels = segments["Region.Label"].to_numpy(object)
    counted_in = pd.Series(segment).groupby(labels[segment]).indices
    is_chosen = np.isin(segment, chosen)
    transect, strata = np.zeros(len(segments), dtype=np.int64), []
    for name, positions in pd.Series(chosen).groupby(labels[chosen]).indices.items():
        members = chosen[positions]
        transect[members] = transects_in_order(segments.iloc[members])
        rows = counted_in.get(name, np.zeros(0, dtype=np.int64))
        rows = rows[is_chosen[rows]]
        by_transect = np.bincount(transect[members], covered[members])
        strata.append(
            _Stratum(str(name), float(areas.get(name, np.nan)), by_transect, rows, transect[segment[rows]])
        )
    return strata


def _repeated_strata(survey: Survey, result: DesignBased) -> list[str]:
    """Distance's users also put years, visits and species in `Region.Label`."""
    areas = np.array([stratum.area for stratum in result.strata.values()])
    reused = survey.segments.duplicated("Sample.Label", keep=False).mean() > 0.5
    if not (reused and np.all(areas == areas[0])):
        return []
    return [
        f"The {len(areas)} strata have the same 'Area' and share their transects' labels. The design-based "
        "total adds them up as separate places. If they are repeated surveys of one place, use each "
        "stratum's own estimate, or the total's density."
    ]


def _cautions(result: DesignBased, survey: Survey, rows: int) -> tuple[str, ...]:
    strata, messages = result.strata, []

    def named(names: list[str]) -> str:
        if len(strata) == 1:
            return "the survey"
        return f"{'stratum' if len(names) == 1 else 'each of the strata'} {quoted(names)}"

    if result.total.seen == 0:
        messages.append("Nothing was counted, so the design-based estimate is 0 and has no CV.")
    elif empty := [name for name, stratum in strata.items() if stratum.seen == 0]:
        messages.append(
            f"Nothing was counted in {named(empty)}, so its design-based estimate is 0, with no CV."
        )
    if survey.response is None and rows == 1:
        messages.append("The design-based estimate rests on only one sighting.")
    if single := [name for name, stratum in strata.items() if stratum.transects == 1]:
        messages.append(
            f"There is a single transect in {named(single)}, so the variance of its encounter rate cannot be "
            "estimated, and no design-based CV is given for it or for the total. Merge strata, or give "
            "independent lines or points their own 'Transect.Label'."
        )
    if unknown := [name for name, stratum in strata.items() if math.isnan(stratum.area)]:
        mean = " The total weights the strata by their covered areas." if len(strata) > 1 else ""
        messages.append(
            f"No 'Area' is known for {named(unknown)}, so the design-based estimate gives density "
            f"alone.{mean}"
        )
    if math.isnan(result.total.cv_detection) and result.total.seen > 0:
        messages.append("The detection function's variance is unknown, so the design-based total has no CV.")
    # A point's effort may be thousands of snapshots or minutes, all of the same ground.
    visits = max(survey.segments["Effort"].mean(), 1.0) if survey.transect == "point" else 1.0
    if small := [name for name, each in strata.items() if each.covered_area > 10 * visits * each.area]:
        messages.append(
            f"The area covered in {named(small)} is more than 10 times its 'Area'. Unless it was searched "
            "many times over, check the units of effort, distance and area."
        )
    return tuple(messages)
