"""What a reading did to the tables, and what it could not decide from them alone."""

import json
import re
from collections.abc import Collection, Iterable
from dataclasses import asdict, dataclass, field, replace

from densurf._support.errors import InputError
from densurf._support.state import State
from densurf.tables.columns import folded
from densurf.tables.findings import Findings


@dataclass(frozen=True)
class Doubt:
    """A warning, or a refusal, that is raised when an estimate is made without any of some `columns`.

    A column of small whole numbers may be group sizes or a sea state. A model that uses it has said which.
    A doubt about repeat surveys has the most `visits` of any transect, which a multiplier may account for.
    """

    message: str
    columns: tuple[str, ...] = ()
    refuses: bool = False
    visits: int = 0


@dataclass(frozen=True)
class Reading:
    """`steps` are sentences on what was assumed or done. `consulted` are the columns that options name."""

    steps: tuple[str, ...] = ()
    consulted: tuple[str, ...] = ()
    doubts: tuple[Doubt, ...] = ()

    def explained_by(self, used: Collection[str]) -> "Reading":
        """This reading without the doubts that an analysis of the `used` columns settles."""
        known = set(map(folded, used))
        doubts = (doubt for doubt in self.doubts if known.isdisjoint(map(folded, doubt.columns)))
        return replace(self, doubts=tuple(doubts))

    def divided_by(self, factors: Collection[float]) -> "Reading":
        """This reading without the doubts about as many visits as one of the `factors`."""
        return replace(self, doubts=tuple(doubt for doubt in self.doubts if doubt.visits not in factors))

    def warnings(self) -> list[str]:
        """The doubts that warn. Any that refuses is raised."""
        if refusals := [doubt.message for doubt in self.doubts if doubt.refuses]:
            raise InputError(*refusals)
        return [doubt.message for doubt in self.doubts]

    def to_state(self) -> State:
        doubts = [asdict(doubt) | {"columns": list(doubt.columns)} for doubt in self.doubts]
        return {"steps": list(self.steps), "consulted": list(self.consulted), "doubts": doubts}

    @classmethod
    def from_state(cls, state: State) -> "Reading":
        doubts = (Doubt(**(doubt | {"columns": tuple(doubt["columns"])})) for doubt in state["doubts"])
        return cls(tuple(state["steps"]), tuple(state["consulted"]), tuple(doubts))


@dataclass(frozen=True)
class ReadingLog(Findings):
    """A reading's findings, with the parts of its `Reading` so far.

    `suspected` are the columns that a warning already names as something else than a covariate.
    `of_visits` are those that a flat file's rows with no sighting mark as visits.
    `suggestions` pair a line of a run file with the case in which it is needed, for `densurf init`.
    """

    steps: list[str] = field(default_factory=list)
    consulted: list[str] = field(default_factory=list)
    doubts: list[Doubt] = field(default_factory=list)
    suspected: list[str] = field(default_factory=list)
    of_visits: list[str] = field(default_factory=list)
    suggestions: list[tuple[str, str]] = field(default_factory=list)

    def reading(self) -> Reading:
        return Reading(tuple(self.steps), tuple(dict.fromkeys(self.consulted)), tuple(self.doubts))


def as_setting(names: Iterable[str]) -> str:
    """One name or several, as a run file and Python both write them."""
    names = list(names)
    return json.dumps(names[0] if len(names) == 1 else names, ensure_ascii=False)


def as_key(name: str) -> str:
    """A column's name as a key of a run file's table."""
    return name if re.fullmatch(r"[A-Za-z0-9_]+", name) else as_setting([name])
