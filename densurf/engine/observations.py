"""A batch's observations on the device, and their log density summed over blocks."""

from typing import NamedTuple

import numpy as np

from densurf.engine.backend import Array, Backend
from densurf.engine.family import Derivatives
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
        unit = data.weights == 1
        return self.backend.shortcut(
            unit, lambda: self._loss(data, eta, theta), lambda: self._weighted(data, eta, theta)
        )

    def _weighted(self, data: Data, eta: Array, theta: Array) -> Derivatives:
        return Derivatives(
            *(data.weights * values for values in self._loss(data, self._counted(data, eta), theta))
        )

    def _loss(self, data: Data, eta: Array, theta: Array) -> Derivatives:
        losses = [
            density.loss(self.backend, data.response[:, rows], eta[:, rows], theta[:, parameters])
            for density, rows, parameters in self.blocks
        ]
        if len(losses) == 1:
            return losses[0]
        return Derivatives(*(self.xp.concat(alike, axis=1) for alike in zip(*losses, strict=True)))

    def finish(
        self, data: Data, eta: Array, theta: Array, leverage: Array, shift: Array
    ) -> tuple[Array, list[Array]]:
        """The summed normaliser (batch,), and the derivative of L in each family parameter.

        `shift` is A r: the mode moves with the parameter, and log|H| with the mode.
        """
        xp = self.xp
        eta = self._counted(data, eta)
        total = xp.zeros_like(eta[:, 0])
        gradient = []
        for (density, rows, parameters), values, tallies in zip(
            self.blocks, data.distinct, data.tallies, strict=True
        ):
            constant, changes = density.normaliser(self.backend, values, theta[:, parameters])
            total = total + xp.sum(tallies * constant, axis=1)
            sensitivities = density.sensitivities(
                self.backend, data.response[:, rows], eta[:, rows], theta[:, parameters]
            )
            for change, sensitivity in zip(changes, sensitivities, strict=True):
                by_row = (
                    sensitivity.value
                    + leverage[:, rows] * sensitivity.second / 2
                    - shift[:, rows] * sensitivity.first
                )
                gradient.append(
                    xp.sum(data.weights[:, rows] * by_row, axis=1) + xp.sum(tallies * change, axis=1)
                )
        return total, gradient

    def _counted(self, data: Data, eta: Array) -> Array:
        """Nothing bounds the predictor of a held-out row, and zero times its overflow would be NaN."""
        return self.xp.where(data.weights > 0, eta, 0.0)

    def _tally(self, response: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """A shape that followed the data would be compiled again for each batch, so there all are kept."""
        return (response, weights) if self.backend.fixed_shapes else tallied(response, weights)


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
