"""A joint run file's [terms]: effects, latent terms, scalars, populations, and expressions of those."""

from typing import Any

from densurf._support.errors import InputError
from densurf.joint.dynamics.population import Population
from densurf.joint.expressions import Expression, Scalar, as_expression
from densurf.joint.parts import Effects, Integral, Latent, States
from densurf.joint.priors import RatePrior
from densurf.workflow.joint_file.data import Chain, StatedData
from densurf.workflow.joint_file.expressions import Measured, read_expression
from densurf.workflow.run_file import Section
from densurf.workflow.run_file.models import read_term

_MOST_TIMES = 10_000
_COLUMNS = str | list[str]


class Terms:
    """Each is made once, when it is first named, so that all that name it share it.

    Those of a study file add to the `fitted` terms of its truth.
    """

    def __init__(self, section: Section, data: StatedData, fitted: "Terms | None" = None) -> None:
        self._fitted = fitted
        self.section = section
        self.data = data
        self.populations: dict[str, Population] = {}
        self.made: dict[str, Measured] = {}
        self._chain = Chain(section)
        self._fault: InputError | None = None

    def expression(self, section: Section, key: str) -> Expression:
        return self._measured(section, key).expression

    def named(self, name: str) -> Measured | None:
        if name not in self.section and self._fitted is not None:
            return self._fitted.named(name)
        if name in self.section and name not in self.made:
            try:
                with self._chain.reading(name):
                    self.made[name] = self._read(name)
            except InputError as error:
                self._fault = error
                raise
        return self.made.get(name)

    def _measured(self, section: Section, key: str) -> Measured:
        given = section.get(key, str | float)
        try:
            return (
                read_expression(given, self.named)
                if isinstance(given, str)
                else Measured(as_expression(given))
            )
        except InputError as error:
            if error is self._fault:  # It names its own place already.
                raise
            raise section.error(str(error), key) from None

    def _read(self, name: str) -> Measured:
        if not isinstance(self.section.values[name], dict):
            return self._measured(self.section, name)
        own = self.section.section(name)
        if "integral" in own:
            return self._integral(own)
        kind: Any
        keywords: dict[str, Any]
        if "population" in own:
            self.populations[name] = self._population(name, own)
            return Measured(self.populations[name].log_density)
        if "basis" in own:
            kind, keywords = Latent, {"basis": read_term(own)}
        elif "formula" in own:
            kind, keywords = Effects, own.keywords(Effects, without=("name", "prior"), beside=("rate_prior",))
            if "rate_prior" in own:
                keywords["prior"] = own.section("rate_prior").build(RatePrior)
        elif "states" in own:
            own.allow(["states", "on", "start"])
            kind, keywords = States, {"table": self.data.table(own, "states"), "on": own.get("on", _COLUMNS)}
            keywords |= {"start": self.expression(own, "start")} if "start" in own else {}
        else:
            others = ("formula", "basis", "integral", "states", "population")
            kind, keywords = Scalar, own.keywords(Scalar, without=("name",), beside=others)
        with own.blamed():
            return Measured(kind(name, **keywords))

    def _integral(self, own: Section) -> Measured:
        own.allow(["integral", "points", "weights", "on"])
        if "points" not in own:
            raise own.error("the key 'points' is missing. Add it.")
        inner, points = self._measured(own, "integral"), self.data.table(own, "points")
        weights = self.expression(own, "weights") if "weights" in own else "area"
        on = own.get("on", _COLUMNS, ())
        with own.blamed():
            return inner._replace(expression=Integral(inner.expression, points, weights, on=on))

    def _population(self, name: str, own: Section) -> Population:
        readers = {
            "noise": lambda section, key: read_term(section.section(key)),
            "rate": lambda section, key: section.get(key, str),
            "growth": lambda section, key: section.get(key, str),
        }
        beside = ("population", "first", "last", "rate_term")
        keywords = own.keywords(
            Population, without=("name", "table", "times"), beside=beside, readers=readers
        )
        if "rate_term" in own:
            if "rate" in own:
                raise own.error("give the growth as a formula, `rate`, or as an expression, `rate_term`.")
            keywords["rate"] = self.expression(own, "rate_term")
        if "first" in own or "last" in own:
            first, last = own.get("first", int), own.get("last", int)
            if first is None or last is None or not 0 < last - first < _MOST_TIMES:
                raise own.error(f"give a `first` time and a later `last`, under {_MOST_TIMES:,} steps apart.")
            keywords["times"] = range(first, last + 1)
        table = self.data.table(own, "population")
        with own.blamed():
            return Population(name, table, **keywords)
