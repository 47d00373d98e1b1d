"""A run file's `[ensemble]`."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from densurf._support.errors import InputError, announce, suggest
from densurf.inference.ensemble import AnyMember, Ensemble, ensemble
from densurf.workflow.run_file.section import Section


@dataclass(frozen=True)
class Weights:
    """The weight of each model that the ensemble should have, which is above 0."""

    of_model: dict[str, float]

    def applied(self, members: Mapping[str, AnyMember]) -> Ensemble | None:
        """The ensemble of those models that are here, unless that leaves one of several, or one alone."""
        weights = {name: weight for name, weight in self.of_model.items() if name in members}
        if len(members) < 2 or len(weights) < min(2, len(self.of_model)) or not weights:
            return None
        try:
            made = ensemble({name: members[name] for name in weights}, weights)
        except InputError as error:  # The models' own results are worth keeping.
            announce([f"There is no ensemble. {error}"])
            return None
        if lacking := [name for name in self.of_model if name not in members]:
            announce([f"The ensemble lacks {', '.join(lacking)}, so the others share all of its weight."])
        return made


def read_weights(section: Section, names: list[str]) -> Weights:
    """`weights` is a table by model, or the path of the `scores.json` that `densurf compare` wrote."""
    section.allow(["weights", "exclude"])
    excluded = section.get("exclude", list[str] | str, [])
    excluded = [excluded] if isinstance(excluded, str) else excluded
    if isinstance(section.values.get("weights"), str):
        given = _scored(section, section.get("weights", Path))
    else:
        given = section.get("weights", dict[str, float], dict.fromkeys(names, 1.0))
    for key, named in (("exclude", excluded), ("weights", given)):
        if unknown := [name for name in named if name not in names]:
            raise section.error(f"there is no model '{unknown[0]}'. {suggest(unknown[0], names)}", key)
    weights = {name: given.get(name) for name in names if name not in excluded}
    if wrong := [
        name for name, w in weights.items() if not isinstance(w, int | float) or not 0 <= w < math.inf
    ]:
        raise section.error(
            f"{', '.join(wrong)} needs a weight of 0 or more. Give one, or exclude it.", "weights"
        )
    if weights and not any(weights.values()):
        raise section.error("every weight is 0. For no ensemble, exclude every model.", "weights")
    return Weights({name: float(weight) for name, weight in weights.items() if weight})


def _scored(section: Section, path: Path) -> dict[str, float]:
    try:
        return dict(json.loads(path.read_bytes())["weights"])
    except (ValueError, KeyError, TypeError, RecursionError):
        raise section.error(
            f"{path.name} has no `weights`. Give the scores.json that `densurf compare` wrote.", "weights"
        ) from None
