"""A batch's observations on the device, and their log density summed over blocks."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from densurf.engine.backend import Array, Backend, Fusing, Mathematics, RowFunction
from densurf.engine.family import Density, Derivatives
from densurf.engine.model import Batch, LatentModel


class Data(NamedTuple):
    """A Batch on the device. Each block has its `distinct` responses, and `tallies` of their weights."""

    response: Array
    offset: Array
    weights: Array
    distinct: tuple[Array, ...]
    tallies: tuple[Array, ...]


class Observations:
    """The likelihood of a model's observations, given the predictor."""

    def __init__(self, model: LatentModel, backend: Backend) -> None:
        self.backend = backend
        self.xp = backend.xp
        densities = [block.density for block in model.blocks]
        self.blocks = list(zip(densities, model.block_rows, model.block_parameters, strict=True))
        self._losses = [self._prepared(partial(_weighted_loss, density)) for density in densities]
        self._slopes = [self._prepared(partial(_weighted_slopes, density)) for density in densities]

    def load(self, batch: Batch) -> Data:
        response = batch.response
        send = self.backend.send
        blocks = [self._tally(response[:, rows], batch.weights[:, rows]) for _, rows, _ in self.blocks]
        return Data(
            send(response),
            send(batch.offset),
            send(batch.weights),
            tuple(send(values) for values, _ in blocks),
            tuple(send(tallies) for _, tallies in blocks),
        )

    def select(self, data: Data, members: Array) -> Data:
        def take(values: Array) -> Array:
            return values if values.shape[0] == 1 else self.xp.take(values, members, axis=0)

        distinct = tuple(map(take, data.distinct))
        tallies = tuple(map(take, data.tallies))
        return Data(take(data.response), take(data.offset), take(data.weights), distinct, tallies)

    def loss(self, data: Data, eta: Array, theta: Array) -> Derivatives:
        """The weighted loss of each observation, and its derivatives in eta."""
        losses = [
            loss(theta[:, parameters], data.response[:, rows], data.weights[:, rows], eta[:, rows])
            for loss, (_, rows, parameters) in zip(self._losses, self.blocks, strict=True)
        ]
        if len(losses) == 1:
            return Derivatives(*losses[0])
        return Derivatives(*(self.xp.concat(alike, axis=1) for alike in zip(*losses, strict=True)))

    def finish(
        self, data: Data, eta: Array, theta: Array, leverage: Array, shift: Array
    ) -> tuple[Array, list[Array]]:
        """The summed normaliser (batch,), and the derivative of L in each family parameter.

        `shift` is A r: the mode moves with the parameter, and log|H| with the mode.
        """
        xp = self.xp
        total = xp.zeros_like(eta[:, 0])
        gradient = []
        for (density, rows, parameters), slopes, values, tallies in zip(
            self.blocks, self._slopes, data.distinct, data.tallies, strict=True
        ):
            constant, changes = density.normaliser(self.backend, values, theta[:, parameters])
            total = total + xp.sum(tallies * constant, axis=1)
            if not changes:
                continue
            by_row = (each[:, rows] for each in (data.response, data.weights, eta, leverage, shift))
            for change, slope in zip(changes, slopes(theta[:, parameters], *by_row), strict=True):
                gradient.append(xp.sum(slope, axis=1) + xp.sum(tallies * change, axis=1))
        return total, gradient

    def _prepared(self, function: RowFunction) -> Callable[..., Sequence[Array]]:
        backend = self.backend
        return backend.fused(function) if isinstance(backend, Fusing) else partial(function, backend)

    def _tally(self, response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shape that followed the data would be compiled again for each batch, so there all are kept."""
        return (response, weights) if self.backend.fixed_shapes else tallied(response, weights)


def _weighted_loss(
    density: Density, ops: Mathematics, theta: Array, y: Array, weights: Array, eta: Array
) -> list[Array]:
    return [weights * values for values in density.loss(ops, y, _counted(ops, weights, eta), theta)]


def _weighted_slopes(density: Density, ops: Mathematics, theta: Array, *by_row: Array) -> list[Array]:
    """Each row's part in the derivative of L in each parameter."""
    y, weights, eta, leverage, shift = by_row
    return [
        weights * (sensitivity.value + leverage * sensitivity.second / 2 - shift * sensitivity.first)
        for sensitivity in density.sensitivities(ops, y, _counted(ops, weights, eta), theta)
    ]


def _counted(ops: Mathematics, weights: Array, eta: Array) -> Array:
    """Nothing bounds the predictor of a held-out row, and zero times its overflow would be NaN."""
    return ops.xp.where(weights > 0, eta, 0.0)


def tallied(response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each member's distinct responses, largest first, and their summed weights, which pad with zeros."""
    # 1. Sort, and find where each run of equal responses begins. Unit weights need not follow their rows.
    ordered = -response
    unit = len(weights) == 1 and bool((weights == 1).all())
    if not unit:
        order = np.argsort(ordered, axis=1, kind="stable")
        weights = weights.take(order[0], axis=1) if len(order) == 1 else np.take_along_axis(weights, order, 1)
    ordered.sort(axis=1)
    begins = np.ones(ordered.shape, dtype=bool)
    np.not_equal(ordered[:, 1:], ordered[:, :-1], out=begins[:, 1:])
    starts = np.flatnonzero(begins)
    distinct = -ordered.take(starts)
    if len(response) == 1 and not unit:
        return distinct[None], np.add.reduceat(weights, starts, axis=1)

    # 2. Put each member's runs at the left of its row.
    runs = np.count_nonzero(begins, axis=1)
    filled = np.arange(runs.max()) < runs[:, None]
    values = np.repeat(-ordered[:, -1:], filled.shape[1], axis=1)
    values[filled] = distinct
    tallies = np.zeros(filled.shape)
    tallies[filled] = (
        np.diff(starts, append=begins.size) if unit else np.add.reduceat(weights.ravel(), starts)
    )
    return values, tallies
