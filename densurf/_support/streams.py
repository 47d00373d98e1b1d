"""One random stream a replicate, so that batch size, threads, backend and cluster cannot change a draw."""

from collections.abc import Callable, Sequence
from itertools import groupby
from numbers import Integral
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from densurf._support.errors import InputError

Generator: TypeAlias = Literal["streams", "blocks"]

BLOCK = 64
"""The replicates that share a stream under "blocks". To change it would change their draws."""

# The constants of NumPy's SeedSequence, whose results NumPy has promised never to change.
_POOL = 4
_ABSORB = (0x43B0D7E5, 0x931E8875)
_EMIT = (0x8B51F9DD, 0x58F38DED)
_MIX = (0xCA01F9DD, 0x4973F715)
_WORD = 2**32


def stream(seed: int, *replicate: int) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=replicate)))


def streams(seed: int, replicates: range, block: int = 1) -> list[np.random.Generator]:
    """The `stream` of each replicate. Their seeds are hashed together, which is several times as quick.

    Each `block` of them has one stream between them, so `replicates` must be whole blocks.
    """
    if block > 1:
        shared = streams(seed, range(replicates.start // block, replicates.stop // block))
        return [rng for rng in shared for _ in range(block)]
    if len(replicates) == 0 or max(int(seed) // _WORD ** (_POOL - 1), replicates[0], replicates[-1]) >= _WORD:
        return [stream(seed, replicate) for replicate in replicates]
    numbers = np.array(replicates, dtype=np.uint32)[:, None]

    # 1. The seed fills the pool, in 16 hashes. The replicate's number is then mixed into each of its words.
    pool = np.random.SeedSequence(seed).pool
    pool = np.uint32(_MIX[0]) * pool - np.uint32(_MIX[1]) * _hashed(numbers, _ABSORB, _POOL**2, _POOL)
    pool ^= pool >> 16

    # 2. PCG64 takes eight words from the pool.
    words = _hashed(np.tile(pool, 2), _EMIT, 0, 2 * _POOL).astype(np.uint64)
    states = words[:, ::2] | words[:, 1::2] << np.uint64(32)
    return [np.random.Generator(np.random.PCG64(_Hashed(state))) for state in states]  # type: ignore[arg-type]


def drawn(
    rngs: Sequence[np.random.Generator], draw: Callable[[np.random.Generator, slice], np.ndarray]
) -> np.ndarray:
    """A row for each of `rngs`. `draw(rng, rows)` gives at once all the `rows` that share a stream."""
    draws = np.empty(0)
    first = 0
    for rng, sharing in groupby(rngs):
        rows = slice(first, first + len(list(sharing)))
        part = draw(rng, rows)
        if first == 0:
            draws = np.empty((len(rngs), *part.shape[1:]))
        draws[rows] = part
        first = rows.stop
    return draws


def normals(rngs: Sequence[np.random.Generator], count: int) -> np.ndarray:
    """Standard normal draws (streams, count)."""
    if len(rngs) == 0:
        return np.empty((0, count))
    return drawn(rngs, lambda rng, rows: rng.standard_normal((rows.stop - rows.start, count)))


def integers_below(rng: np.random.Generator, limits: np.ndarray, rows: int) -> np.ndarray:
    """The draws of `rng.integers(limits, size=(rows, len(limits)))`, in half the time for many rows.

    Each is the high word of a random word times its limit (Lemire 2019). Where the low word is under the
    limit a draw may be rejected, and a limit of 1 takes no word, so both are left to NumPy.
    """
    shape = (rows, len(limits))
    if rows > 1 and 1 < limits.min() <= limits.max() < _WORD // 2:
        before = rng.bit_generator.state
        products = rng.integers(_WORD, size=shape, dtype=np.uint32) * limits.astype(np.int64)
        if products.astype(np.uint32).min() >= limits.max():
            return np.asarray(products >> 32)
        rng.bit_generator.state = before
    return rng.integers(limits, size=shape)


class _Hashed(ISeedSequence):
    def __init__(self, state: np.ndarray) -> None:
        self.state = state

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return self.state


def _hashed(words: np.ndarray, constants: tuple[int, int], first: int, count: int) -> np.ndarray:
    """`count` successive hashes (rows, count), after `first` others have advanced the multiplier."""
    start, factor = constants
    powers = [start * pow(factor, step, _WORD) % _WORD for step in range(first, first + count + 1)]
    multipliers = np.array(powers, dtype=np.uint32)
    hashed = (words ^ multipliers[:-1]) * multipliers[1:]
    return np.asarray(hashed ^ hashed >> 16)


def require_seed(seed: int) -> None:
    if isinstance(seed, bool) or not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"The seed is {seed!r}. Give a whole number, 0 or more.")
