"""One batch on its way through the optimiser. Each member's latest mode stays on the device."""

from typing import Any, Generic, cast

import numpy as np

from densurf.engine.backend import Array
from densurf.engine.contracts import (
    BatchT,
    CellAbundance,
    CellCorrection,
    Evaluation,
    LaplaceObjective,
    ModeT,
)
from densurf.engine.information import AverageInformation
from densurf.engine.laplace import Mode
from densurf.engine.mode import FEW_FOR_A_GPU, TOLERANCE
from densurf.engine.optimiser import Status, minimise
from densurf.engine.solution import Solution, Start
from densurf.engine.steps import report_step
from densurf.engine.warm_start import predicted_changes

_LINEAR_REACH = 2.0
"""The move in any parameter up to which the mode is extrapolated along its Jacobian: one whole step."""

_CORRECT_AT_ONE_IN = {True: 12, False: 3}
"""Members are corrected with the factors in hand once one in so many has finished, by whether the model is
light. Fewer wait for a batch of their own, which costs another evaluation."""


class Staging:
    """Compiled functions that keep each member's mode on the device, so that a step makes one transfer."""

    def __init__(self, laplace: LaplaceObjective[Any, Any]) -> None:
        self._xp = laplace.backend.xp
        self._request_columns = laplace.request_columns
        self.keep = laplace.backend.compile(self._keep)
        self.stage = laplace.backend.compile(self._stage)
        self.forecast = laplace.backend.compile(self._forecast)

    def _keep(self, kept: Array, latest: Array, sources: Array) -> Array:
        """The modes to keep: the rows `sources` of those kept so far, followed by the latest."""
        xp = self._xp
        return xp.take(xp.concat([kept, latest], axis=0), xp.astype(sources, xp.int64), axis=0)

    def _stage(self, kept: Array, latest: Array, jacobian: Array, sent: Array) -> tuple[Array, Array, Array]:
        """Unpack a step's one transfer: the modes to keep, the request, and where its searches start.

        Each row of the request is followed by the move in theta along which its mode is extrapolated.
        """
        xp = self._xp
        count = kept.shape[0]
        kept = self._keep(kept, latest, sent[:count])
        rows = xp.reshape(sent[count:], (-1, self._request_columns + jacobian.shape[0]))
        request = rows[:, : self._request_columns]
        latent = xp.take(kept, xp.astype(request[:, 0], xp.int64), axis=0)
        return kept, request, latent + rows[:, self._request_columns :] @ jacobian

    def _forecast(self, regression: tuple[Array, ...], data: Any, modes: Array) -> tuple[Array, Array]:
        """The predicted changes in theta, and the modes with theirs."""
        changes = predicted_changes(self._xp, regression, data)
        parameters = changes.shape[1] - modes.shape[1]
        return changes[:, :parameters], modes + changes[:, parameters:]


class BatchFit(Generic[BatchT, ModeT]):
    """At most `width` members are evaluated together. `light` and `information` are as in `BaseSolver`."""

    def __init__(
        self,
        laplace: LaplaceObjective[BatchT, ModeT],
        correction: CellCorrection[ModeT],
        staging: Staging,
        batch: BatchT,
        start: Start,
        *,
        width: int,
        light: bool,
        information: AverageInformation | None,
    ) -> None:
        self.laplace = laplace
        self.backend = laplace.backend
        self.correction = correction
        self.staging = staging
        self.start = start
        self.width = width
        self.light = light
        self.information = information
        self.size = max(len(batch), len(start.theta))
        self.data = laplace.load(batch)
        self.preconditioner = start.preconditioner
        # A dense factor serves many cheap steps as it is, so only sparse fits gain by stopping short.
        self.stops_short = (light or information is not None) and laplace.holds_short_of_mode
        self._extrapolate_along(start.latent_jacobian if self.stops_short else None)

        # Each member's mode is row `sources` of the kept modes followed by the latest, at `mode_theta`.
        self.kept_modes, self.latest_modes = self._first_modes()
        self.sources = np.arange(self.kept_modes.shape[0], dtype=float)
        self.mode_theta = np.array(np.broadcast_to(start.theta, (self.size, start.theta.shape[1])))
        if start.forecast is not None:
            regression = tuple(map(self.backend.send, start.forecast.arrays))
            changes, self.kept_modes = staging.forecast(regression, self.data, self.kept_modes)
            self.mode_theta += self.backend.fetch(changes)[: self.size]

        self.surface = CellAbundance(*np.full((3, self.size, self._surface_columns), np.nan))
        self.begun = np.zeros(self.size, dtype=bool)
        self.corrected = np.zeros(self.size, dtype=bool)

    @property
    def _surface_columns(self) -> int:
        return self.correction.cell_count

    def solve(self) -> Solution:
        # 1. Minimise L. Most members are corrected as they finish, with the factors then in hand.
        start = self.start
        is_refit = start.hessian is not None and not start.near
        minimum = minimise(
            self._objective,
            self.mode_theta,
            self.laplace.model.bounds,
            hessian=start.hessian,
            accept=self._accept,
            width=self.width,
            approximate=self._approximate if self.stops_short and is_refit else None,
            inform=self._inform if self.information else None,
        )

        # 2. Evaluate the other converged members once more, and correct them.
        self.preconditioner = None
        uncorrected = np.flatnonzero(minimum.converged & ~self.corrected)
        for first in range(0, uncorrected.size, self.width):
            members = uncorrected[first : first + self.width]
            finite = np.isfinite(self._evaluate(members, minimum.point[members]).value)
            minimum.status[members[~finite]] = Status.NOT_FINITE
            self._correct(finite)

        return Solution(
            minimum.point,
            self._modes(),
            minimum.value,
            minimum.gradient,
            minimum.status,
            minimum.evaluations,
            self.surface,
        )

    def _first_modes(self) -> tuple[Array, Array]:
        """Each member's start on the device, and an array that stands in for the latest modes."""
        send = self.backend.send
        latent = np.broadcast_to(self.start.latent, (self.size, self.laplace.model.latent))
        first = send(self.laplace.pad(latent[:1]))
        if self.backend.fixed_shapes:
            rows = np.arange(max(self.size, self.laplace.width * self.laplace.depth))
            return send(latent[np.minimum(rows, self.size - 1)]), first
        if latent.strides[0] == 0:  # One row serves them all.
            return self.staging.keep(first, first, send(np.zeros(self.size))), first
        return send(latent), first

    def _modes(self) -> np.ndarray:
        modes = self.staging.keep(self.kept_modes, self.latest_modes, self.backend.send(self.sources))
        return np.array(self.backend.fetch(modes)[: self.size])

    def _extrapolate_along(self, latent_jacobian: np.ndarray | None) -> None:
        """Without a Jacobian (parameters, latent), each search starts at the member's last mode."""
        none = np.empty((0, self.laplace.model.latent))
        self.latent_jacobian = self.backend.send(none if latent_jacobian is None else latent_jacobian)

    def _objective(self, members: np.ndarray, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Differences for a Hessian multiply the rows, so they may take several evaluations."""
        values = np.empty(len(theta))
        gradients = np.empty(theta.shape)
        for first in range(0, len(theta), self.width):
            rows = slice(first, first + self.width)
            values[rows], gradients[rows] = self._evaluate(members[rows], theta[rows])[:2]
        return values, gradients

    def _approximate(
        self, members: np.ndarray, theta: np.ndarray, slack: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._evaluate(members, theta, slack + TOLERANCE)[:2]

    def _evaluate(
        self, members: np.ndarray, theta: np.ndarray, tolerance: float | np.ndarray = TOLERANCE
    ) -> Evaluation[ModeT]:
        # 1. Each mode is to move to where it should be at the new parameters.
        moves = (theta - self.mode_theta[members])[:, : self.latent_jacobian.shape[0]]
        moves *= (np.abs(moves) < _LINEAR_REACH).all(axis=1, keepdims=True)

        # 2. Send which modes were accepted, the request and those moves, in one transfer.
        rows = np.hstack([self.laplace.request(members, theta, tolerance), moves])
        rows = self.laplace.pad(self._rounded_up(rows))
        sent = self.backend.send(np.concatenate([self.sources, rows.ravel()]))
        self.kept_modes, request, latent = self.staging.stage(
            self.kept_modes, self.latest_modes, self.latent_jacobian, sent
        )
        self.sources = np.arange(len(self.sources), dtype=float)

        # 3. Evaluate. Where factorisations are cheap, another fit's factor is worth its steps only at first.
        stale = self.size > 1 and self.light and self.begun[members].all()
        preconditioner = None if stale else self.preconditioner
        self.latest = self.laplace.answer(self.data, request, theta, latent, preconditioner)
        self.latest_members = members
        self.latest_theta = theta
        self.begun[members] = True
        return self.latest

    def _rounded_up(self, rows: np.ndarray) -> np.ndarray:
        """A few light members leave a card idle, so they are padded to one of a few shapes, planned once."""
        count = len(rows)
        if self.backend.name == "cpu" or not self.light or count > FEW_FOR_A_GPU:
            return rows
        power_of_two = 1 << (count - 1).bit_length()
        return rows[np.minimum(np.arange(min(power_of_two, self.width)), count - 1)]

    def _inform(self) -> np.ndarray:
        assert self.information is not None
        mode = cast(Mode, self.latest.mode)
        hessian, latent_jacobian = self.information(mode, self.latest_theta[0])
        self._extrapolate_along(latent_jacobian if np.isfinite(latent_jacobian).all() else None)
        return hessian[None]

    def _accept(self, accepted: np.ndarray, finished: np.ndarray) -> None:
        """The accepted modes replace their members' own when the next step is staged."""
        mode = self.latest.mode
        members = self.latest_members[accepted]
        self.latest_modes = mode.latent
        self.mode_theta[members] = self.latest_theta[accepted]
        self.sources[members] = len(self.sources) + np.flatnonzero(accepted)
        if self.size == 1 and accepted[0]:
            self.preconditioner = mode.factor
            held = self.laplace.model.bounds.held(self.latest_theta, self.latest.gradient)
            report_step(
                float(self.latest.value[0]), float(np.abs(self.latest.gradient[~held]).max(initial=0))
            )
        if _CORRECT_AT_ONE_IN[self.light] * np.count_nonzero(finished) >= len(finished):
            self._correct(finished)

    def _correct(self, rows: np.ndarray) -> None:
        """Keep the surfaces of the `rows` (a mask) of the latest evaluation."""
        members = self.latest_members[rows]
        for kept, latest in zip(self.surface, self._surface(rows), strict=True):
            kept[members] = latest
        self.corrected[members] = True

    def _surface(self, rows: np.ndarray) -> CellAbundance:
        return CellAbundance(*(values[rows] for values in self.correction(self.latest.mode, len(rows))))
