"""An analysis in brief: `summary.json`, its warnings, and the table that ends a run."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from densurf._support.display import printable
from densurf._support.reporting import number, shown, text_table
from densurf._support.state import State
from densurf.distance.multipliers import Multiplier
from densurf.distance.platforms import Platforms
from densurf.inference.yearly_index import changes_summary
from densurf.model.check import checks_state
from densurf.results.contents import Contents

FORMAT = 1
"""That of `summary.json`, which has only gained keys."""
_OTHER_MULTIPLIERS = (
    "It was fitted with other multipliers than those that these results list, so the totals are not "
    "corrected for the same things. Give every model the same, or give it results of its own."
)


def summary_of(results: Contents) -> State:
    """A section that does not apply is absent, and a value that cannot be estimated is None."""
    detection = results.detection and results.detection.summary()
    if detection and results.ranking is not None:
        detection["candidates"] = results.ranking.to_dict("records")
    models = {name: member.summary() | changes_summary(member) for name, member in results.models.items()}
    for name, fit in results.fits.items():
        models[name]["response"] = fit.problem.counts.response
    for name, diagnostics in results.diagnostics.items():
        models[name]["diagnostics"] = diagnostics.summary()
    for name, retrospective in results.retrospectives.items():
        models[name]["retrospective"] = retrospective.summary()
    for name, analysis in results.sensitivity.items():
        models[name]["sensitivity"] = analysis.summary()
        models[name]["checks"] += checks_state(analysis.checks)
    for name, seasons in results.seasons.items():
        models[name]["seasons"] = {label: season.summary() for label, season in seasons.items()}
    models |= {name: failed_model(reason) for name, reason in results.failures.items()}
    sections = {
        "title": results.title,
        "units": {measure: unit for measure, unit in vars(results.survey.units).items() if unit},
        "reading": results.account,
        "platforms" if isinstance(results.detection, Platforms) else "detection": detection,
        "multipliers": _stated(results.multipliers),
        "design_based": results.design_based and results.design_based.summary(),
        "models": models,
        "ensemble": results.ensemble and results.ensemble.summary() | changes_summary(results.ensemble),
    }
    present = {name: section for name, section in sections.items() if section}
    first = {"format": FORMAT, "recommended": results.recommended and results.recommended.summary()}
    return plain_values(
        first | present | {"warnings": warnings_of(results), "provenance": results.provenance}
    )


def warnings_of(results: Contents) -> tuple[str, ...]:
    """Each warning once. One that several models share begins with all their names."""
    found = [f"Recommended estimate: {warning}" for warning in _warnings_in([results.recommended])]
    found += [str(check) for check in results.ensemble.checks if check.grave] if results.ensemble else []
    found += _warnings_in([results.survey, results.detection, *results.multipliers.values()])
    of_design = _warnings_in([results.design_based])
    of_fits = _warnings_in(list(results.fits.values()))
    # What the design-based estimate shares with a model is about the data.
    found += [warning if warning in of_fits else f"Design-based estimate: {warning}" for warning in of_design]
    owners: dict[str, list[str]] = {}
    for name, fit in results.fits.items():
        own = [
            fit,
            results.bootstraps.get(name),
            results.diagnostics.get(name),
            results.retrospectives.get(name),
            results.sensitivity.get(name),
        ]
        seasons = results.seasons.get(name, {}).items()
        of_seasons = [f"In {label}: {warning}" for label, season in seasons for warning in season.warnings]
        for warning in dict.fromkeys([*_warnings_in(own), *of_seasons]):
            owners.setdefault(warning, []).append(name)
        if _stated(fit.problem.counts.multipliers) != _stated(results.multipliers):
            owners.setdefault(_OTHER_MULTIPLIERS, []).append(name)
    for name, reason in results.failures.items():
        owners.setdefault(reason, []).append(name)
    found += [f"{', '.join(names)}: {warning}" for warning, names in owners.items() if warning not in found]
    return tuple(dict.fromkeys([*found, *_warnings_in([results.ensemble]), *results.notes]))


def text_of(results: Contents) -> str:
    """The title, the recommended estimate, how the tables were read, detection, and all the totals."""
    summary = summary_of(results)
    lines = [printable(results.title)] if results.title else []
    lines += [*results.recommended.lines(), ""] if results.recommended else []
    lines += map(printable, summary["reading"])
    if isinstance(results.detection, Platforms):
        lines += [f"Platform {printable(str(each))}" for each in results.detection.members.values()]
    if detection := summary.get("detection"):
        lines.append(
            f"Detection: {printable(detection['model'])}, from {detection['n']:,} sightings. "
            f"Average p {shown(detection['average_p'])}, CV {shown(detection['average_p_cv'])}."
        )
    rows = [row for name, model in summary.get("models", {}).items() for row in _rows(name, model)]
    responses = {name: fit.problem.counts.response for name, fit in results.fits.items()}
    if results.ensemble is not None:
        response = responses[next(iter(results.ensemble.members))]
        rows += _rows("ensemble", summary["ensemble"] | {"response": response})
    design = summary.get("design_based")
    if design and design["abundance"] is not None:
        rows += _rows("design-based", design)
        if "groups" in design and any(each.endswith("groups") for each in responses.values()):
            rows += _rows("design-based", design["groups"] | {"response": "groups"})
    if rows:
        header = ("", "abundance", "CV", "95% interval", "deviance explained", "replicates")
        used = [at for at in range(len(header)) if any(row[at] for row in rows)]
        table = text_table([header[at] for at in used], [[row[at] for at in used] for row in rows])
        lines += ["", *(line.rstrip() for line in table)]
    for name, retrospective in results.retrospectives.items():
        lines.append(f"Mohn's rho of {printable(name)}: {shown(retrospective.mohns_rho)}")
    if design and design["abundance"] is None:
        lines.append(
            f"Design-based density: {shown(design['density'])} per {results.survey.units.area} "
            f"(CV {shown(design['cv'])}; 95% interval {_interval(design['density_interval'])})."
        )
    return "\n".join(lines)


def _stated(multipliers: Mapping[str, Multiplier]) -> State:
    keys = ("value", "cv", "by", "column")
    return {
        name: plain_values({key: value for key in keys if (value := getattr(each, key)) is not None})
        for name, each in multipliers.items()
    }


def _warnings_in(parts: list[Any]) -> list[str]:
    return [warning for part in parts if part is not None for warning in part.warnings]


def failed_model(reason: str) -> State:
    unknown = (
        "log_likelihood",
        "deviance_explained",
        "plug_in",
        "se_plug_in",
        "abundance",
        "se",
        "cv",
        "interval",
    )
    return {"converged": False, "reason": reason, **dict.fromkeys(unknown)}


def _rows(name: str, section: State, indent: str = "") -> list[list[str]]:
    """A total's row, and those of its regions, times or strata."""
    label = indent + printable(name)
    replicates = section.get("bootstrap")
    if section.get("response", "").endswith("groups"):
        label += " (groups)"
    if section.get("converged") is False:
        return [[label, "did not converge", "", "", "", ""]]
    explained, cv = section.get("deviance_explained"), section.get("cv")
    row = [
        label,
        shown(section.get("abundance")),
        "unknown" if cv is None else f"{cv:.3f}",
        _interval(section.get("interval")),
        "" if explained is None else f"{round(100 * explained, 1) + 0.0}%",
        f"{replicates['converged']:,} of {replicates['replicates']:,}" if replicates else "",
    ]
    groups = [section[key] for key in ("regions", "times", "strata") if len(section.get(key, ())) > 1]
    groups += [
        {f"mean of {label}": each | {"times": {}} for label, each in section.get("seasons", {}).items()}
    ]
    return [row, *(_rows(value, part, "  ")[0] for group in groups for value, part in group.items())]


def _interval(ends: list[float] | None) -> str:
    return " to ".join(map(shown, ends)) if ends else "unknown"


def plain_values(value: Any) -> Any:
    """Only what JSON has. It has no NaN and no infinity."""
    if isinstance(value, Mapping):
        return {str(key): plain_values(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain_values(part) for part in value]
    if isinstance(value, np.generic):
        value = value.item()
    return number(value) if isinstance(value, float) else value
