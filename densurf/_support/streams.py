"""One random stream a replicate, so that batch size, threads, backend and cluster cannot change a draw."""

from numbers import Integral

import numpy as np

from densurf._support.errors import InputError


def stream(seed: int, *replicate: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=replicate)))


def require_seed(seed: int) -> None:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
