"""Where each unknown of a joint model stands among the outer parameters and the latent values."""

from collections import Counter, defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from densurf._support.errors import InputError, listed, suggest
from densurf.bases.footprint import Footprint, require_room
from densurf.bases.protocol import Basis, Term
from densurf.bases.wrapper import constant
from densurf.engine.backend import Matrix
from densurf.engine.parameter import Normal, Parameter
from densurf.engine.precision import Precision
from densurf.joint.expressions import Scalar, Unknown, degree
from densurf.joint.parts import Effects, Latent, Likelihood, Process, Source, States, Values
from densurf.joint.tables import data_values, observed, together
from densurf.joint.terms import Built, build, build_term, uses
from densurf.model.priors import as_priors, constrain, in_full


class Layout:
    """Theta holds the outer effects and scalars, then the parameters of processes, families and terms.

    The latent values are the terms', the effects' with a prior, the states, then under REML the other
    effects'.

    outer: the positions in theta of each owner's effects. `own` has those of its other parameters.
    latent: the span of each owner's latent values. `integrated` has that of its effects, where they are
        latent.
    transform: takes theta to the scales of the user's columns and scalars.
    """

    def __init__(
        self,
        sources: Sequence[Source],
        quantities: Sequence[Values],
        method: str,
        priors: Any,
        bases: Mapping[str, Basis] | None = None,
    ) -> None:
        """`bases` take the place of those of some latent terms, by name."""
        used = uses((source.expression, source.table) for source in sources)
        grids = uses((quantity.expression, quantity.table) for quantity in quantities)
        _require_distinct([*used, *sources])
        self.unknowns = {unknown.name: unknown for unknown in used}
        self.require_known(grids)
        self.priors = priors = _checked(priors)
        data: dict[Any, pd.DataFrame] = {
            unknown: together(tables) for unknown, tables in used.items() if not isinstance(unknown, Scalar)
        }
        bases = bases or {}
        self.built = {
            u.name: build(u, table, grids.get(u, []), bases.get(u.name)) for u, table in data.items()
        }
        self.noise = {s.name: build_term(s.basis, s.table, []) for s in sources if isinstance(s, Process)}
        self._require_room(sources, quantities, data)
        self.parameters: list[Parameter] = []
        self.short: list[str] = []
        self.outer: dict[str, slice] = {}
        self.own: dict[str, np.ndarray] = {}
        self._blocks: list[np.ndarray] = []
        self._sizes = _sizes(sources)
        aliases = dict(pair for source in sources for pair in getattr(source, "aliases", ()))
        for unknown in (each for each in used if each.name not in aliases):
            self._add_effects(unknown, data.get(unknown), method, priors)
        self.outer |= {name: self.outer[original] for name, original in aliases.items()}
        self.effects = len(self.parameters)
        self._add_others(sources)
        self.transform = linalg.block_diag(
            np.empty((0, 0)), *self._blocks, np.eye(len(self.parameters) - self.effects)
        )
        self._constrain(priors)
        self._place_latent()

    @property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.parameters]

    @property
    def terms(self) -> dict[str, Term]:
        return {name: built.term for name, built in self.built.items() if built.term} | self.noise

    @property
    def precisions(self) -> list[Precision]:
        """Those of the terms, with their parameters as they now stand, then those of the effects with a
        prior.
        """
        found = [
            replace(built.term.precision, parameters=tuple(self.parameters[at] for at in self.own[name]))
            for name, built in self.built.items()
            if built.term
        ]
        sds = [(_prior_sd(self.built[name]), own.stop - own.start) for name, own in self.integrated.items()]
        return found + [Precision((), constant(np.full(size, sd**-2.0))) for sd, size in sds if sd]

    @property
    def effect_priors(self) -> dict[str, Callable[[Any], Any]]:
        """The priors of integrated effects that are not in `precisions`."""
        return {
            n: u.prior for n, u in self.unknowns.items() if isinstance(u, Effects) and u.prior is not None
        }

    @property
    def effect_positions(self) -> np.ndarray:
        """Those of the integrated effects among the latent values."""
        return np.asarray(np.r_[(slice(0, 0), *self.integrated.values())], dtype=int)

    def fields(self, theta: np.ndarray) -> list[tuple[slice, Matrix]]:
        """Each term's span of the latent values, and the precision of its prior."""
        return [
            (self.latent[name], built.term.precision.combination.at(theta[self.own[name]]))
            for name, built in self.built.items()
            if built.term
        ]

    def require_known(self, unknowns: Any) -> None:
        for unknown in unknowns:
            if not unknown.same_as(self.unknowns.get(unknown.name)):
                raise InputError(
                    f"A quantity uses '{unknown.name}', which is not a part of any likelihood, so nothing "
                    "estimates it. Use the very objects that the likelihoods do."
                )

    def matrices(self, name: str, table: pd.DataFrame) -> tuple[np.ndarray, sparse.csr_array]:
        """A term at a table's rows: its outer columns (rows, any), and its design (rows, latent)."""
        fixed, design = self.built[name].matrices(table)
        identity = sparse.eye_array(self.size, format="csr")
        whole = sparse.csr_array(design) @ identity[self.latent[name]]
        if name in self.integrated:
            return fixed[:, :0], whole + sparse.csr_array(fixed) @ identity[self.integrated[name]]
        return fixed, whole

    def _require_room(
        self, sources: Sequence[Source], quantities: Sequence[Values], data: Mapping[Unknown, pd.DataFrame]
    ) -> None:
        tables = {unknown.name: table for unknown, table in data.items()} | {
            s.name: s.table for s in sources if isinstance(s, Process)
        }
        read = uses((source.expression, source.table) for source in sources).values()
        rows = {id(table): len(table) for own in read for table in own}
        require_room(
            [Footprint.of(term, tables[name]) for name, term in self.terms.items()],
            effects=sum(len(built.names) for built in self.built.values()),
            rows=sum(rows.values()),
            cells=sum(len(quantity.table) for quantity in quantities),
        )

    def _add_families(self, likelihoods: Sequence[Likelihood]) -> None:
        responses: dict[str, list[np.ndarray]] = defaultdict(list)
        owners: dict[str, Likelihood] = {}
        for each in likelihoods:
            y, weights = observed(each)
            if not weights.any():
                raise InputError(f"{each.name}: every weight is zero. Leave out the likelihood.")
            responses[each.owner].append(y[weights > 0])
            first = owners.setdefault(each.owner, each)
            if first is not each and (each.shared is None or each.shared is not first.shared):
                raise InputError(
                    f"'{first.name}' and '{each.name}' both have a family named '{each.owner}'. To share its "
                    "parameters, give both the same SharedFamily. Otherwise rename one."
                )
        positions = {
            owner: self._add(owner, first.family.parameters(np.concatenate(responses[owner])))
            for owner, first in owners.items()
        }
        self.own |= {each.name: positions[each.owner] for each in likelihoods}

    def _add(self, owner: str, parameters: Sequence[Parameter]) -> np.ndarray:
        self.short += [parameter.name for parameter in parameters]
        self.parameters += [replace(each, name=f"{owner} {each.name}".strip()) for each in parameters]
        return np.arange(len(self.parameters) - len(parameters), len(self.parameters))

    def _add_effects(self, unknown: Unknown, table: Any, method: str, priors: Mapping[str, Any]) -> None:
        name, first = unknown.name, len(self.parameters)
        if isinstance(unknown, Scalar):
            limits = np.array([unknown.start, unknown.lower, unknown.upper]) / unknown.scale
            self._add("", [Parameter(name, *limits.tolist())])
            self._blocks.append(np.array([[unknown.scale]]))
        else:
            columns = self.built[name].names
            named = [column for column in columns if column in priors or f"{name} {column}" in priors]
            if isinstance(unknown, Effects) and (unknown.sd or unknown.prior):
                if any(f"{name} {column}" in priors for column in named):
                    raise InputError(f"priors: the effects '{name}' have a prior of their own. Keep one.")
                return
            self.built[name] = built = self.built[name].conditioned(
                table, self._sizes[unknown], separately=bool(named)
            )
            if method == "reml" and not named:
                return
            self._add(name, [Parameter(column, 0.0) for column in columns])
            self._blocks.append(np.asarray(built.transform))
        self.outer[name] = slice(first, len(self.parameters))

    def _add_others(self, sources: Sequence[Source]) -> None:
        processes = [source for source in sources if isinstance(source, Process)]
        for each in processes:
            parameters = self.noise[each.name].precision.parameters
            self._add(each.name, [parameter for parameter in parameters if parameter.name not in each.tied])
        self._add_families([source for source in sources if isinstance(source, Likelihood)])
        for name, built in self.built.items():
            if built.term:
                self.own[name] = self._add(name, built.term.precision.parameters)
        for each in processes:
            self.own[each.name] = self._tied(each)

    def _tied(self, process: Process) -> np.ndarray:
        own = [parameter.name for parameter in self.noise[process.name].precision.parameters]
        for given, known in ((process.tied, own), (process.tied.values(), self.names)):
            for name in (name for name in given if name not in known):
                raise InputError(
                    f"{process.name}: there is no parameter '{name}' to tie. {suggest(name, known)}"
                )
        return np.array(
            [self.names.index(process.tied.get(n, f"{process.name} {n}")) for n in own], dtype=int
        )

    def _constrain(self, priors: Mapping[str, Any]) -> None:
        for name, prior in in_full(priors, self.names, self.short).items():
            at = self.names.index(name)
            self.parameters[at] = _constrained(self.parameters[at], prior, float(self.transform[at, at]))

    def _place_latent(self) -> None:
        self.size, self.latent, self.integrated = 0, dict.fromkeys(self.built, slice(0, 0)), {}
        integrated = [each for name, each in self.built.items() if name not in self.outer and each.names]
        for name, built in self.built.items():
            if built.term:
                self.latent[name] = self._reserve(built.size)
        for built in sorted(integrated, key=lambda each: _prior_sd(each) is None):
            self.integrated[built.unknown.name] = self._reserve(len(built.names))
        starts = [np.zeros(self.size)]
        for states in (each for each in self.unknowns.values() if isinstance(each, States)):
            self.latent[states.name] = self._reserve(len(states.table))
            starts.append(data_values(states.start, states.table))
        self.initial = np.concatenate(starts)

    def _reserve(self, count: int) -> slice:
        self.size += count
        return slice(self.size - count, self.size)


@dataclass(frozen=True)
class _Scaled:
    """The prior of a parameter that is `scale` times the engine's."""

    prior: Callable[[np.ndarray], np.ndarray]
    scale: float

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return self.prior(self.scale * values)


def _constrained(parameter: Parameter, prior: Any, scale: float) -> Parameter:
    if not callable(prior):
        return constrain(parameter, prior / scale, parameter.name)
    # `constrain` refuses a second prior, and one that lies beyond the bounds.
    centre = (prior.mean / scale, prior.sd / scale) if isinstance(prior, Normal) else (parameter.start, 1.0)
    scaled = _Scaled(prior, scale)
    _require_analytic(scaled, parameter)
    return replace(constrain(parameter, Normal(*centre), parameter.name), prior=scaled)


def _require_analytic(prior: _Scaled, parameter: Parameter) -> None:
    """A prior that drops the imaginary part would silently have no gradient."""
    try:
        found = np.asarray(prior(np.full(1, parameter.start + 1e-30j)))
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.shape != (1,) or not np.iscomplexobj(found) or not np.isfinite(found).all():
        raise InputError(
            f"priors: the function for '{parameter.name}' must give the negative log density of an array of "
            "values, finite at the start. It is differentiated with complex numbers: use arithmetic, np.exp "
            "and np.log."
        )


def _checked(priors: Any) -> dict[str, Any]:
    if not isinstance(priors, Mapping):
        return dict(as_priors(priors))
    functions = {name: prior for name, prior in priors.items() if callable(prior)}
    return as_priors({name: prior for name, prior in priors.items() if name not in functions}) | functions


def _sizes(sources: Sequence[Source]) -> dict[Unknown, float]:
    """A large change in each unknown: 1 on a log scale, and the response's spread in a Gaussian's mean."""
    found: dict[Unknown, float] = {}
    for source in sources:
        size = 1.0
        if (
            isinstance(source, Likelihood)
            and source.family.support == "real"
            and degree(source.predictor) <= 1
        ):
            size = float(observed(source)[0].std()) or 1.0
        for unknown in uses([(source.expression, source.table)]):
            found[unknown] = min(size, found.get(unknown, size))
    return found


def _prior_sd(built: Built) -> float | None:
    return built.unknown.sd if isinstance(built.unknown, Effects) else None


def _require_distinct(parts: Sequence[Any]) -> None:
    """A likelihood may share its name with effects, whose parameters cannot be mistaken for its own."""
    for kinds in ((Unknown, Process), (Source, Latent)):
        counts = Counter(part.name for part in parts if isinstance(part, kinds))
        if repeated := [f"'{name}'" for name, count in counts.items() if count > 1]:
            raise InputError(
                f"Two parts of the model are named {listed(repeated)}. To share a term, use the same object "
                "in each place. Otherwise give them different names."
            )
