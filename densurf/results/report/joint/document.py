"""`report.html` for joint models: the sections in their order, and those on the models and the methods."""

from pathlib import Path

from densurf._support.display import Cell
from densurf._support.reporting import shown_by_name
from densurf.model.check import CHECKS
from densurf.results.contents import Contents
from densurf.results.joint_summary import joint_warnings
from densurf.results.plots import canvas
from densurf.results.report.joint import estimates, evidence, maps
from densurf.results.report.page import Page
from densurf.results.report.wording import decimal, joined, plural, words


def write_joint_report(results: Contents, path: str | Path) -> None:
    """Write one HTML file that needs nothing else."""
    sources = list(
        dict.fromkeys(name for each in results.analyses.values() for name in each.sources["source"])
    )
    subtitle = (
        f"A joint model of {plural(len(sources), 'source')} of data: {joined(sources)}" if sources else ""
    )
    page = Page(results.title or "Joint model", subtitle)
    estimates.write_headline(page, results)
    page.warnings(joint_warnings(results))
    sections = {
        "estimates": estimates.write,
        "populations": estimates.write_populations,
        "sensitivity": evidence.write_sensitivity,
        "maps": maps.write,
        "models": _write_models,
        "residuals": evidence.write_residuals,
        "methods": _write_methods,
    }
    with canvas.house_style():
        for name, write in sections.items():
            with page.guarded(name):
                write(page, results)
    page.write(path)


def _write_models(page: Page, results: Contents) -> None:
    page.section("Models")
    fits = results.joint_fits
    if results.ranking is not None and "delta_aic" in results.ranking:
        ranks = results.ranking[["model", "parameters", "aic", "delta_aic", "weight"]].itertuples(index=False)
        ranked = [
            [name, count, decimal(aic, 1), decimal(gap, 1), decimal(weight)]
            for name, count, aic, gap, weight in ranks
        ]
        page.table(["Model", "Parameters", "AIC", "Above the best", "Weight"], ranked, "The models by AIC.")
    elif len(fits) > 1:
        page.text("These models are not ranked by AIC, which compares only fits to the same data.")
    for name, fit in fits.items():
        if len(fits) > 1:
            page.subsection(name)
        caption = "The data, and the sum of each source's responses beside that of its fitted values."
        sources = results.analyses[name].sources
        rows: list[list[Cell]] = [[a, words(b), *rest] for a, b, *rest in sources.itertuples(index=False)]
        page.table(["Source", "Family", "Rows", "Observed", "Fitted"], rows, caption)
        # The errors of detection have a fixed sd of 1, which tells a reader nothing.
        carried = {label.partition(" error_")[0] for label in fit.coefficients.index if " error_" in label}
        page.facts(
            {owner: shown_by_name(own) for owner, own in fit.parameters.items() if owner not in carried}
        )
        rows = [
            [label, decimal(value), "" if fixed else decimal(se)]
            for label, value, se, fixed in fit.coefficients.itertuples(name=None)
            if label.removesuffix(" log_sd") not in carried
        ]
        caption = "Coefficients, on the scales that their names state. One with no SE was held fixed."
        if carried:
            caption += " An error is one of detection or of a multiplier, in its standard deviations."
        page.table(["Coefficient", "Estimate", "SE"], rows, caption)
        failed = [
            [words(each.name), each.severity, CHECKS[each.name].passes if each.name in CHECKS else ""]
            for each in fit.checks
        ]
        page.table(
            ["Failed check", "Severity", "What it asks"], failed, "The warnings at the top explain each."
        )


def _write_methods(page: Page, results: Contents) -> None:
    page.section("Methods")
    page.text(
        "All sources were fitted together, with the latent values integrated out by the Laplace "
        "approximation. "
        "Totals are corrected for the bias of that approximation by the epsilon method, and their standard "
        "errors take in the parameters, and any detection function and multipliers that were estimated."
    )
    stated: dict[str, str] = {}
    for name, fit in results.joint_fits.items():
        analysis = results.analyses[name]
        facts: dict[str, Cell] = {
            key: text for key, text in analysis.statements.items() if stated.get(key) != text
        }
        if stated:
            facts |= {key: "left out" for key in stated if key not in analysis.statements}
        stated = stated or analysis.statements
        facts["Fit"] = (
            f"{fit.method.upper()}, {fit.latent:,} latent values, log-likelihood {fit.log_likelihood:,.2f}"
        )
        if sampler := analysis.sampler:
            facts["Draws"] = (
                f"{sampler['draws']:,} by Hamiltonian Monte Carlo in {sampler['chains']:,} chains, from seed "
                f"{sampler['seed']}; acceptance {sampler['acceptance']:.2f}; autocorrelation "
                f"{sampler['autocorrelation']:.2f} in the slowest tenth of the unknowns"
            )
        if len(results.models) > 1:
            page.subsection(name if stated is analysis.statements else f"{name}, where it differs")
        page.facts(facts)
    provenance = results.provenance
    versions = ", ".join(f"{name} {version}" for name, version in provenance["versions"].items())
    page.subsection("To repeat it")
    page.facts({"Made": provenance["created"], "Software": versions})
    page.table(["File", "SHA-256"], [list(pair) for pair in provenance["inputs"].items()], "The inputs.")
