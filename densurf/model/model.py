"""A model as the user states it, apart from any data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias, get_args

from densurf._support.arguments import described, require_kind
from densurf._support.errors import InputError, suggest
from densurf.bases.in_part import InPart
from densurf.bases.protocol import Basis
from densurf.distance.counts import Response
from densurf.likelihoods.parts import AnyFamily, get_family, part_names
from densurf.model.priors import Priors, as_priors

Method: TypeAlias = Literal["ml", "reml"]


@dataclass(frozen=True)
class Model:
    """A model of log density, as fixed effects plus terms, before it meets any data.

    `densurf.fit` takes the same options. A `Model` names one for a comparison or a simulation study.

    Parameters
    ----------
    terms : Basis or sequence of Basis
        Fields, smooths and random effects, such as `SPDE(max_edge=60)`.
    family : Family or str
        The response's distribution, or its name, such as "negative_binomial".
    formula : str or dict
        The fixed effects, as the right-hand side of an R formula, such as "depth + factor(year)". A delta or
        zero-inflated family may have one for each part, as in `{"encounter": "depth", "amount": "1"}`; see
        `InPart` for terms.
    method : {"ml", "reml"}
        "ml" estimates the fixed effects with the variances, as TMB does. "reml" integrates them, as mgcv
        does.
    response : {"individuals", "groups", "horvitz_thompson", "horvitz_thompson_groups"}
        What a segment's sightings sum to. The Horvitz-Thompson totals divide each sighting by its own chance
        of detection, for when that depends on the sighting, as with group size.
    time : str, optional
        A column with a total for each of its values. A term over time supplies its own.
    priors : dict, optional
        By name, a `Normal` prior or a value to hold, such as `{"depth": Normal(0, 1), "log_sd": 0.0}`.
        Effects are named as in `Fit.coefficients`, and a prior on one needs "ml". Other parameters are on the
        scale that their names state. Where two share a name, put the term first: "spde(x, y) log_sd".
    share_range : bool
        Whether the fields of a predictor have one range and one anisotropy.
    propagate : bool
        Whether the error of detection is estimated inside the fit, so that the counts may move it.

    Examples
    --------
    >>> model = densurf.Model(densurf.SPDE(max_edge=8), family="negative_binomial", formula="depth")
    >>> len(model.terms), model.method
    (1, 'ml')
    """

    terms: tuple[Basis, ...] = ()
    family: AnyFamily | str = "tweedie"
    formula: str | Mapping[str, str] = "1"
    method: Method = "ml"
    response: Response = "individuals"
    time: str | None = None
    priors: Priors | None = None
    share_range: bool = False
    propagate: bool = False

    def __post_init__(self) -> None:
        require_kind("time", self.time, str | None)
        require_kind("share_range", self.share_range, bool)
        require_kind("propagate", self.propagate, bool)
        if self.propagate and str(self.response).startswith("horvitz_thompson"):
            raise InputError(
                "`propagate` moves each segment's offset, but a Horvitz-Thompson response has detection in "
                'the response. Use response = "individuals", or leave out `propagate`: the CV still has it.'
            )
        terms = tuple(self.terms) if isinstance(self.terms, list | tuple) else (self.terms,)
        object.__setattr__(self, "terms", terms)
        object.__setattr__(self, "priors", as_priors(self.priors) or None)
        for term in terms:
            if isinstance(term, type) or not isinstance(term, Basis):
                raise InputError(
                    f"A term is {described(term)}, which is not a basis. Make one, as in "
                    "fit(survey, densurf.SPDE(max_edge=60), detection=detection)."
                )
        for key, choices in (("method", get_args(Method)), ("response", get_args(Response))):
            if (value := getattr(self, key)) not in choices:
                raise InputError(f"There is no {key} '{value}'. {suggest(str(value), choices)}")
        if (family := get_family(self.family)).support == "real":
            raise InputError(
                f"The {family.name} family has no log link, so it gives no density. Use tweedie for amounts "
                "with zeros, or gamma or lognormal for amounts without."
            )
        self._check_parts()

    @property
    def formulas(self) -> tuple[str, ...]:
        """The formula of each of the family's predictors."""
        formula = self.formula
        return tuple(formula[part] if isinstance(formula, Mapping) else formula for part in self._parts)

    @property
    def term_positions(self) -> tuple[tuple[int, ...], ...]:
        """Which of `terms` each of the family's predictors has."""
        return tuple(
            tuple(
                at for at, term in enumerate(self.terms) if not isinstance(term, InPart) or term.part == part
            )
            for part in self._parts
        )

    @property
    def _parts(self) -> tuple[str, ...]:
        return part_names(get_family(self.family))

    def _check_parts(self) -> None:
        name, parts = get_family(self.family).name, self._parts
        named = [term.part for term in self.terms if isinstance(term, InPart)]
        if isinstance(self.formula, Mapping):
            object.__setattr__(self, "formula", dict(self.formula))
            named += list(self.formula)
        if len(parts) == 1 and (named or isinstance(self.formula, Mapping)):
            raise InputError(
                f"The {name} family has one predictor, and so no parts. Give one formula and no `part`, or "
                "use a family such as delta_gamma."
            )
        for part in named:
            if part not in parts:
                raise InputError(f"The {name} family has no part {part!r}. {suggest(str(part), parts)}")
        if isinstance(self.formula, Mapping) and (missing := [p for p in parts if p not in self.formula]):
            raise InputError(
                f"`formula` has none for '{missing[0]}'. Give one, or \"1\" for an intercept alone."
            )
