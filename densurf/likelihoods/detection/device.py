"""The likelihood of distances on a GPU, for refits of an unadjusted curve to many sets of weights.

The keys and the rules of integration are the host's. Where the host skips a curve's empty panels, the device
takes them all and discards those.
"""

import numpy as np

from densurf.engine.backend import Array, Backend
from densurf.engine.optimiser import Objective
from densurf.likelihoods.detection.curve import NODES, WEIGHTS
from densurf.likelihoods.detection.likelihood import DistanceLikelihood

_ARRAYS_A_CURVE = 24
"""Those alive at once for a case or a row: its weight, its panels' edges, and its integrals."""


class DeviceLikelihood:
    def __init__(self, likelihood: DistanceLikelihood, backend: Backend) -> None:
        cases = likelihood.arrays
        self.backend = backend
        self.curve = likelihood.curve
        self.exact = cases.exact
        self.first_scale = likelihood.scale_columns.start
        self.member_bytes = 8 * _ARRAYS_A_CURVE * (len(likelihood.row) + len(likelihood.rows))
        send = backend.send
        self._rule = send(NODES[:, 0]), send(WEIGHTS[:, 0])
        self._limits = send(np.full((1, 1), self.curve.left)), send(np.full((1, 1), self.curve.right))
        self._lower, self._upper = send(cases.lower), send(cases.upper)
        self._row = send(likelihood.row)
        self._row_design = send(likelihood.whitened)
        self._case_design = send(likelihood.whitened[likelihood.row])
        self._compiled = backend.compile(self._evaluate)

    def objective(self, counts: np.ndarray) -> Objective:
        """That of the replicates whose weights are `counts` (batch, cases), which go to the device once."""
        weights = self.backend.send(counts)

        def objective(replicates: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            request = self.backend.send(np.column_stack([replicates, points]))
            results = self.backend.fetch(self._compiled(weights, request))
            return results[:, 0], results[:, 1:]

        return objective

    def _evaluate(self, weights: Array, request: Array) -> Array:
        """The negative log-likelihood, then its gradient: (rows, 1 + parameters)."""
        xp, key = self.backend.xp, self.curve.key_function
        weights = xp.take(weights, xp.astype(request[:, 0], xp.int64), axis=0)
        shape = xp.exp(request[:, 1:2]) if key.has_shape else xp.ones_like(request[:, :1])
        by_row = request[:, 1 + self.first_scale :] @ self._row_design.T
        log_scale = xp.take(by_row, self._row, axis=1)

        # Each of these is a logarithm, and its derivatives in log scale and log shape.
        exact = slice(0, self.exact)
        binned = slice(self.exact, log_scale.shape[1])
        parts = []
        if self.exact:
            parts.append(
                key.log_derivatives(xp.log(self._lower[:, exact]), log_scale[:, exact], shape, self.backend)
            )
        if binned.stop > binned.start:
            parts.append(
                self._log_integral(
                    self._lower[:, binned], self._upper[:, binned], log_scale[:, binned], shape
                )
            )
        seen = parts[0] if len(parts) == 1 else [xp.concat(both, axis=1) for both in zip(*parts, strict=True)]
        whole = self._log_integral(*self._limits, by_row, shape)

        value, by_scale, by_shape = (
            xp.where(weights > 0, weights * (xp.take(total, self._row, axis=1) - own), 0.0)
            for own, total in zip(seen, whole, strict=True)
        )
        sums = [xp.sum(terms, axis=1) for terms in (value, by_shape)[: 1 + key.has_shape]]
        return xp.concat([*(total[:, None] for total in sums), by_scale @ self._case_design], axis=1)

    def _log_integral(
        self, lower: Array, upper: Array, log_scale: Array, shape: Array
    ) -> tuple[Array, Array, Array]:
        xp, key = self.backend.xp, self.curve.key_function
        zero = xp.zeros_like(log_scale)
        breaks = [
            xp.minimum(xp.maximum(edge, lower), upper)
            for edge in key.breaks(lower, log_scale, shape, self.backend)
        ]
        edges = xp.stack([lower + zero, *breaks, upper + zero], axis=2)[..., None]
        settings = log_scale[:, :, None, None], shape[:, :, None, None]
        totals = [zero] * 3
        for panels in (slice(0, 1), slice(1, len(breaks) + 1)):
            start = edges[:, :, panels, :]
            end = edges[:, :, panels.start + 1 : panels.stop + 1, :]
            sums = self._panel_sums(start, end, *settings, first=panels.start == 0)
            totals = [total + added for total, added in zip(totals, sums, strict=True)]
        return xp.log(totals[0]), totals[1] / totals[0], totals[2] / totals[0]

    def _panel_sums(
        self, start: Array, end: Array, log_scale: Array, shape: Array, *, first: bool
    ) -> list[Array]:
        """The integrals of g, and of its derivatives in log scale and log shape, over some panels."""
        xp = self.backend.xp
        _, log_x, rule = self.curve.rule(xp, start, end, *self._rule, first=first)
        log_key, by_scale, by_shape = self.curve.key_function.log_derivatives(
            log_x, log_scale, shape, self.backend
        )
        term = rule * xp.exp(log_key)
        return [
            xp.sum(xp.where(end > start, term * by, 0.0), axis=(2, 3)) for by in (1.0, by_scale, by_shape)
        ]
