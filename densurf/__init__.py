"""Animal abundance and density surfaces from survey data.

Names are imported when first used, so that the command starts quickly.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from densurf._public import *  # noqa: F403

__version__ = "0.2.0"

_MODULES = ("extend", "joint", "plots", "simulation")


def __getattr__(name: str) -> Any:
    if name in _MODULES:
        return import_module(f"densurf.{name}")
    if name.startswith("_") and name != "__all__":
        raise AttributeError(f"module 'densurf' has no attribute '{name}'")
    public = import_module("densurf._public")
    if name != "__all__" and name not in public.__all__:
        raise AttributeError(f"module 'densurf' has no attribute '{name}'")
    return getattr(public, name)


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), *_MODULES, "__version__"]
