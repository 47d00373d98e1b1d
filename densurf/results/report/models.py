"""The report's section on what each model is, and how it fared in the checks."""

from collections.abc import Iterator

import pandas as pd
from matplotlib.axes import Axes

from densurf._support.display import Cell
from densurf._support.errors import InputError
from densurf._support.reporting import shown, shown_by_name
from densurf.engine.parameter import Normal
from densurf.likelihoods.delta import Delta
from densurf.model.check import CHECKS
from densurf.model.fit import Fit
from densurf.model.predictor import Predictor
from densurf.results.contents import Contents
from densurf.results.plots import canvas, indices, smooths
from densurf.results.report.page import Page
from densurf.results.report.wording import decimal, p_value, percent, words


def write(page: Page, results: Contents) -> None:
    if not (fits := results.fits):
        return
    page.section("Models")
    header = [
        "Model",
        "Family",
        "Log density",
        "Method",
        "EDF",
        "Deviance explained",
        "Log-likelihood",
        "Conditional AIC",
    ]
    caption = (
        "The models. EDF is the effective degrees of freedom. Log-likelihoods cannot be compared between "
        "a count family and a continuous one, nor under REML between different fixed effects. "
        "The conditional AIC allows any fixed effects."
    )
    page.table(header, [_model_row(name, fit) for name, fit in fits.items()], caption)
    _write_checks(page, results)
    rows = [row for name, fit in fits.items() for row in _term_rows(name, fit, results)]
    caption = "The terms. An EDF near the size, with a k-index well under 1, suggests too small a basis."
    caption += (
        " p tests that a term is zero. With a concurvity near 1, the others can imitate some shape of it."
    )
    page.table(["Model", "Term", "Size", "EDF", "k-index", "p", "Concurvity", "Parameters"], rows, caption)
    shifts = [
        [name, *row]
        for name, fit in fits.items()
        if fit.problem.propagate
        for row in fit.detection_shifts.itertuples(index=False)
    ]
    caption = "Detection before and after the fits that propagate its error. The shift is in standard errors."
    page.table(["Model", "Source", "Where", "Before", "SE", "After", "Shift"], shifts, caption)
    page.figures(
        (indices.anisotropy(fit, title=name) for name, fit in fits.items() if indices.ellipses_of(fit)),
        "The range in each direction: the distance from the cross at which the correlation falls to 0.14.",
    )
    effects = [[name, *row] for name, fit in fits.items() for row in _formula_effects(fit).itertuples()]
    caption = f"The fixed effects, on the scale of the link, for areas in {results.survey.units.area}."
    page.table(["Model", "Fixed effect", "Estimate", "SE"], effects, caption)
    priors = [
        [name, key, _prior(each)] for name, fit in fits.items() for key, each in fit.problem.priors.items()
    ]
    page.table(["Model", "Parameter", "Prior"], priors, "The priors, and the parameters that were fixed.")
    caption = (
        "The covariates' effects, less their mean over the segments, with 95% bands. The other "
        "covariates are held at a typical segment's. Ticks mark the segments' values, and orange marks "
        "where the grid goes past them."
    )
    page.figures(_smooths(results), caption)


def _formula_effects(fit: Fit) -> pd.DataFrame:
    """A smooth's unpenalised coefficients mean nothing apart from the rest of it."""
    return fit.coefficients[fit.problem.formula_effects]


def _prior(prior: Normal | float) -> str:
    if isinstance(prior, Normal):
        return f"normal, mean {shown(prior.mean)}, SD {shown(prior.sd)}"
    return f"fixed at {shown(prior)}"


def _predictor_text(predictor: Predictor) -> str:
    fixed = [predictor.formula.text] if predictor.formula.variables else []
    return " + ".join([*fixed, *predictor.labels]) or "constant"


def _model_row(name: str, fit: Fit) -> list[Cell]:
    predictor = fit.problem.predictor
    family = words(fit.problem.family.name)
    if isinstance(fit.problem.family, Delta) and fit.problem.family.link == "poisson":
        family += ", Poisson link"
    described = [_predictor_text(part) for part in predictor.parts or (predictor,)]
    if predictor.parts:
        described = [prefix + text for prefix, text in zip(fit.problem.prefixes, described, strict=True)]
    return [
        name,
        f"{family} ({shown_by_name(fit.family_parameters)})" if fit.family_parameters else family,
        "; ".join(described) + (" (one range)" if predictor.share_range else ""),
        predictor.method.upper(),
        decimal(fit.edf, 1),
        percent(fit.deviance_explained),
        decimal(fit.log_likelihood, 2),
        decimal(fit.conditional_aic, 2),
    ]


def _write_checks(page: Page, results: Contents) -> None:
    rows = list[list[str]]()
    failed = list[int]()
    checks = {name: fit.checks for name, fit in results.fits.items()}
    checks |= {name: checks[name] + analysis.checks for name, analysis in results.sensitivity.items()}
    for check, kind in CHECKS.items():
        names = [name for name, own in checks.items() if any(each.name == check for each in own)]
        if not names and not kind.every_fit:
            continue
        failed += [len(rows)] if names else []
        rows.append([kind.passes, f"Warning for {', '.join(names)}" if names else "No warning"])
    caption = (
        "The checks made on every model, where they apply. The warnings at the top give causes and remedies."
    )
    page.table(["Check", "Result"], rows, caption, strong=failed)


def _term_rows(name: str, fit: Fit, results: Contents) -> Iterator[list[Cell]]:
    indices = results.diagnostics[name].bases["k_index"].dropna() if name in results.diagnostics else {}
    for label, term in fit.terms.items():
        rest = {key: value for key, value in term.items() if key not in ("size", "edf")}
        index = decimal(indices[label], 2) if label in indices else ""
        tests = p_value(fit.term_tests["p_value"][label]), decimal(fit.term_tests["concurvity"][label], 2)
        yield [name, label, int(term["size"]), decimal(term["edf"], 1), index, *tests, shown_by_name(rest)]


def _smooths(results: Contents) -> Iterator[Axes]:
    for name, fit in results.fits.items():
        for on in smooths.smooths_of(fit):
            title = f"{name}: {', '.join(on)}"
            try:
                yield smooths.smooth(fit, on, title=title, coast=results.coast)
            except InputError:
                ax = canvas.axes_for(None)
                canvas.label(ax, title=title)
                yield canvas.say_empty(ax, "This cannot be varied while the other covariates are held still.")
