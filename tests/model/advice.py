"""Follow a check's remedy as a user would, from its words alone."""

import re
from dataclasses import replace

import densurf
from densurf.bases.field import FieldOptions
from densurf.model.fitting import fit_problem


def followed(fit, *names):
    """The refit that the remedies of these checks ask for."""
    words = " ".join(check.remedy for check in fit.checks if check.name in names)
    assert words, f"None of {names} failed: {[check.name for check in fit.checks]}"
    changes = {}
    if family := re.search(
        r"[Uu]se the (\w+)(?: or \w+)? family|with the (\w+) family", words.split("If the range")[0]
    ):
        changes["family"] = family[1] or family[2]
    elif power := re.search(r"`power = ([\d.]+)`", words):
        changes["family"] = densurf.Tweedie(power=float(power[1]))
    options = {
        key: (float(a), float(p))
        for key, a, p in re.findall(r"`(\w+_prior) = \(([\d.]+), ([\d.]+)\)`", words)
    }
    if edge := re.search(r"`max_edge` of ([\d.]*\d)", words):
        options["max_edge"] = float(edge[1])
    terms = fit.problem.bases
    if "an spde field" in words:
        changes["terms"] = (densurf.SPDE(**options),)
    elif options:
        changes["terms"] = tuple(replace(t, **options) if isinstance(t, FieldOptions) else t for t in terms)
    assert changes, f"Nothing to do in: {words}"
    return fit_problem(fit.problem.with_model(**changes))
