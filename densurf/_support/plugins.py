"""Find bases and families through entry points. densurf's own register like anyone else's."""

from functools import cache
from importlib.metadata import EntryPoint, entry_points
from typing import Any, Literal, TypeAlias

from densurf._support.errors import InputError, suggest

Group: TypeAlias = Literal["bases", "families"]
_SINGULAR = {"bases": "basis", "families": "family"}
_FROM_R = {
    "bases": {
        "tp": "thin_plate",
        "ts": "thin_plate with shrink = true",
        "te": "tensor",
        "so": "soap",
        "cc": "cyclic",
        "re": "random_intercept",
    },
    "families": {
        "tw": "tweedie",
        **dict.fromkeys(("nb", "negbin", "nbinom2"), "negative_binomial"),
        "quasipoisson": "tweedie or negative_binomial, which also allow more variance than poisson",
    },
}


@cache
def _registered(group: Group) -> dict[str, set[EntryPoint]]:
    found: dict[str, set[EntryPoint]] = {}
    for entry in entry_points(group=f"densurf.{group}"):
        found.setdefault(entry.name, set()).add(entry)
    return found


def plugin_names(group: Group) -> list[str]:
    """The names registered in a group. Nothing is imported."""
    return sorted(_registered(group))


def load_plugin(group: Group, name: str) -> Any:
    """The class registered under a name. Only that plugin is imported, so a broken one harms no other."""
    kind = _SINGULAR[group]
    entries = _registered(group).get(name)
    if not entries and (advice := _FROM_R[group].get(name.casefold())):
        raise InputError(f"No {kind} is named '{name}'. Use {advice}.")
    if not entries:
        raise InputError(
            f"No {kind} named '{name}' is installed. {suggest(name, plugin_names(group))} "
            "If it is a plugin, install its package."
        )
    if len(entries) > 1:
        rivals = " and ".join(sorted(entry.value for entry in entries))
        raise InputError(f"Both {rivals} claim to be the {kind} '{name}'. Uninstall one of them.")
    (entry,) = entries
    try:
        return entry.load()
    except Exception as error:
        raise InputError(
            f"The {kind} plugin '{name}' ({entry.value}) failed to load: {type(error).__name__}: {error}. "
            "Reinstall or remove its package."
        ) from error
