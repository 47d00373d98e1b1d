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
        tallied = [self._tally(response[:, rows], batch.weights[:, rows]) for _, rows, _ in self.blocks]
        return Data(
            send(response),
            send(batch.offset),
            send(batch.weights),
            tuple(send(values) for values, _ in tallied),
            tuple(send(tallies) for _, tallies in tallied),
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
        """Each member's distinct responses, largest first, and their summed weights, which pad with zeros."""
        order = np.argsort(-response, axis=1, kind="stable")
        ordered = np.take_along_axis(response, order, axis=1)
        ranks = np.empty_like(order)
        np.put_along_axis(ranks, order, np.cumsum(np.diff(ordered, axis=1, prepend=ordered[:, :1]) < 0, 1), 1)
        width = int(ranks.max()) + 1
        if self.backend.fixed_shapes:
            width = response.shape[1]  # A shape that followed the data would compile again for each batch.
        values = np.repeat(ordered[:, -1:], width, axis=1)
        np.put_along_axis(values, ranks, response, axis=1)
        ranks, weights = np.broadcast_arrays(ranks, weights)
        slots = ranks + width * np.arange(len(ranks))[:, None]
        return values, np.bincount(slots.ravel(), weights.ravel(), len(ranks) * width).reshape(-1, width)
