"""The summary, the printed text and the table of totals of results whose models are joint."""

import numpy as np
import pandas as pd

from densurf._support.display import printable
from densurf._support.intervals import Z_95, log_normal_interval
from densurf._support.reporting import text_table
from densurf._support.state import State
from densurf.joint.result import JointFit, label_text
from densurf.model.check import checks_state
from densurf.model.prediction import totals_summary
from densurf.results.contents import Contents
from densurf.results.summary import FORMAT, failed_model, plain_values


def totals_of(fit: JointFit, quantity: str) -> pd.DataFrame:
    """A Total's rows, with their labels as `total` and their 95% intervals.

    Those are log-normal, unless the quantity is negative anywhere.
    """
    estimates = fit.quantities[quantity]
    table = estimates.totals.reset_index(drop=True)
    if (estimates.cells["plug_in"] >= 0).all() and (table["estimate"] > 0).all():
        ends = np.array(list(map(log_normal_interval, table["estimate"], table["cv"]))).reshape(-1, 2).T
    else:
        ends = table["estimate"].to_numpy() + np.outer([-Z_95, Z_95], table["se"])
    table.insert(0, "total", list(map(label_text, estimates.totals.index)))
    return table.assign(lower=ends[0], upper=ends[1])


def totals_table(results: Contents) -> pd.DataFrame:
    """The table of `totals.csv`: a row for each model, quantity and total, with its draws and bootstrap."""
    tables = []
    for model, fit in results.joint_fits.items():
        analysis = results.analyses[model]
        for name in (name for name, each in fit.quantities.items() if len(each.totals)):
            others = {"draws_": analysis.draws, "bootstrap_": analysis.bootstrap}
            beside = [own[name].add_prefix(prefix) for prefix, own in others.items() if name in own]
            tables.append(
                pd.concat([totals_of(fit, name), *beside], axis=1).assign(model=model, quantity=name)
            )
    table = pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=["model", "quantity"])
    return table[list(dict.fromkeys(["model", "quantity", *table]))]


def joint_summary(results: Contents) -> State:
    models, totals = {}, totals_table(results)
    for name, fit in results.joint_fits.items():
        analysis = results.analyses[name]
        model = {"converged": True, **fit.summary(), "sources": analysis.sources.to_dict("records")}
        for quantity, rows in totals[totals["model"] == name].groupby("quantity", sort=False):
            model["totals"][quantity] = (
                rows.drop(columns=["model", "quantity"]).set_index("total").to_dict("index")
            )
        if fit.has_total:
            model |= {"quantity": fit.counted, **totals_summary(fit.grid, fit.abundance)}
        model["sampler"] = analysis.sampler or None
        model["populations"] = {
            key: {"trend": analysis.trends[key], "times": table.to_dict("records")}
            for key, table in analysis.trajectories.items()
        }
        if name in results.diagnostics:
            model["diagnostics"] = results.diagnostics[name].summary()
        if name in results.sensitivity:
            model["sensitivity"] = results.sensitivity[name].summary()
            model["checks"] += checks_state(results.sensitivity[name].checks)
        models[name] = model
    sections = {
        "format": FORMAT,
        "recommended": None,
        "title": results.title,
        "models": models | {name: failed_model(reason) for name, reason in results.failures.items()},
        **({} if results.ranking is None else {"ranking": results.ranking.to_dict("records")}),
        **({} if results.ensemble is None else {"ensemble": results.ensemble.summary()}),
        "warnings": joint_warnings(results),
        "provenance": results.provenance,
    }
    return dict(plain_values(sections))


def joint_warnings(results: Contents) -> tuple[str, ...]:
    """Each warning once, after the names of the models that have it."""
    owners: dict[str, list[str]] = {}
    for name, fit in results.joint_fits.items():
        parts = fit, results.analyses[name], results.diagnostics.get(name), results.sensitivity.get(name)
        for warning in dict.fromkeys(each for part in parts if part is not None for each in part.warnings):
            owners.setdefault(warning, []).append(name)
    several = len(results.models) + len(results.failures) > 1
    return (
        *(f"{name}: {reason}" for name, reason in results.failures.items()),
        *(f"{', '.join(names)}: {warning}" if several else warning for warning, names in owners.items()),
        *(results.ensemble.warnings if results.ensemble else ()),
        *results.notes,
    )


def joint_text(results: Contents) -> str:
    lines = [printable(results.title)] if results.title else []
    totals = totals_table(results)
    for quantity, rows in totals.groupby("quantity", sort=False):
        names = rows["model"] if rows["total"].nunique() == 1 else rows["model"] + ", " + rows["total"]
        values = rows[["estimate", "cv", "lower", "upper"]].to_numpy().tolist()
        table = ([printable(name), *row] for name, row in zip(names, values, strict=True))
        lines += ["", *text_table([printable(quantity), "estimate", "CV", "2.5%", "97.5%"], table)]
    if results.ensemble is not None:
        lines += ["", f"Ensemble: {results.ensemble.abundance()}"]
    return "\n".join(lines if len(totals) else [*lines, *map(str, results.joint_fits.values())])
