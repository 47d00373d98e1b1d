"""Keep compiled kernels between runs, even where neither the package nor the home folder is writable."""

import os
import stat
import tempfile
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit
from numba.core import config
from numba.core.compiler import Compiler

from densurf._support.errors import announce
from densurf.engine.kernel_files import KernelFiles


class _QuickCompiler(Compiler):
    """Numba's, less the optimisation of each function before that of the whole kernel.

    That pass serves to prune reference counts. Without any, it only adds a fifth to the time.
    """

    def define_pipelines(self) -> Any:
        state = self.state
        if state.library is None and not state.flags.nrt:
            codegen = state.targetctx.codegen()
            state.library = codegen.create_library(state.func_id.func_qualname)
            state.library.enable_object_caching()
            layout = str(codegen.target_data)
            state.library._optimize_functions = lambda module: setattr(module, "data_layout", layout)
        return super().define_pipelines()


def cached(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """Numba's `njit`, with a cache in the first of these that can be written.

    They are NUMBA_CACHE_DIR, the package, the user's cache folder, and a private temporary folder.
    """

    # No kernel is passed as a C function, and each wrapper takes time to compile.
    options |= {"no_cfunc_wrapper": True, "pipeline_class": _QuickCompiler}

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return _compiled(function, options)
        except RuntimeError:  # Numba has tried its own three places.
            folder = _private_folder()
        if folder is None:
            return njit(**options)(function)
        # A function's place is settled when it is decorated, so other packages' stay as they were.
        settings = vars(config)
        usual, settings["CACHE_DIR"] = settings["CACHE_DIR"], str(folder)
        try:
            return _compiled(function, options)
        finally:
            settings["CACHE_DIR"] = usual

    return decorate


def _compiled(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    kernel: Any = njit(cache=True, **options)(function)
    if kernel is not function:  # NUMBA_DISABLE_JIT leaves it as it was.
        store = kernel._cache
        source = Path(function.__code__.co_filename)
        store._cache_file = KernelFiles(store.cache_path, store._impl.filename_base, source)
    return kernel


@cache
def _private_folder() -> Path | None:
    """The cache holds code that will be run, so a folder that anyone else could write to is not used."""
    user = os.getuid() if hasattr(os, "getuid") else None  # Windows gives each user a temporary folder.
    try:
        folder = Path(tempfile.gettempdir()) / f"densurf-kernels-{user or 0}"
        folder.mkdir(mode=0o700, exist_ok=True)
        found = folder.lstat()
        if user is None or (found.st_uid == user and found.st_mode & ~stat.S_ISGID == stat.S_IFDIR | 0o700):
            return folder
    except OSError:
        pass
    announce(
        [
            "There is nowhere to keep the compiled kernels, so every run compiles them again. "
            "Set NUMBA_CACHE_DIR to a folder that you can write to."
        ]
    )
    return None
