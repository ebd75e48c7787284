"""The regression columns of `dose` on observed feedback: what was received, its shift at launch, and the instruments.

The shift is the change in a producer's expected H(Z) if everyone had arm r. With `marginals`' first-order term:

    shift_r = Σ_j w_jr·Δ_ij + M·c(δ_r),    c(δ) = δ − log(1 + δ)

M = Σ_{j ≠ l} (the second difference of H in j and l) is the curvature, and δ_r is the relative change in Z. c is
δ² / 2 to second order, and exact for a logarithm. A producer's own readings of δ and δ² are unbiased but noisy. So c is
expanded to second order around a δ fitted on producers of its size, and the readings go into that expansion.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark import cells
from oasis_spark.arrays import Floats
from oasis_spark.inference.marginals import FEEDBACK_TERMS, LOG_TERM, Received, feedback_basis
from oasis_spark.inference.members import PRODUCER_SIDE, Members

_FITTED_CHANGE = (-0.5, 4.0)  # the range of the point of expansion. Nearer to −1, c″ would magnify the noise


@dataclass(frozen=True)
class ObservedColumns:
    unit: float  # of feedback
    arms: int
    mean_size: float  # of log(1 + degree)
    dose_unit: float  # of the first run's `usual`
    measured_shares: Floats  # of each arm's members
    change_slopes: Floats  # (cells, predictors, arms): of δ_r

    @classmethod
    def fit(cls, sample: Members, unit: float, arms: int) -> Self:
        assert sample.received is not None
        producers = sample[sample.side == PRODUCER_SIDE]
        usual = producers.doses.usual[producers.doses.usual > 0]
        sizes = np.bincount(producers.cell, minlength=cells.cell_count(arms))
        mean_size = float(np.log1p(producers.degree).mean()) if len(producers.cell) else 0.0
        slopes = []
        for cell in range(cells.cell_count(arms)):
            # δ_r(x) solves E[Σ w·Δ − δ_r(x)·Σ Δ | x] = 0.
            mine = producers[producers.cell == cell]
            assert mine.received is not None
            x, first_order = _predictors(mine, mean_size), mine.received.first_order[:, LOG_TERM::FEEDBACK_TERMS]
            gram = (x * mine.received.marginal[:, None]).T @ x
            slopes.append(np.linalg.pinv(gram, rcond=1e-10, hermitian=True) @ x.T @ first_order)
        return cls(
            unit=unit,
            arms=arms,
            mean_size=mean_size,
            dose_unit=float(np.median(usual)) / 2 if len(usual) else 1.0,
            measured_shares=sizes[cells.MEASURED] / np.maximum(sizes[cells.MEASURED] + sizes[cells.SHADOW], 1),
            change_slopes=np.array(slopes),
        )

    def _size(self, members: Members) -> Floats:
        return np.log1p(members.degree) - self.mean_size

    def _relative(self, members: Members, dose: Floats) -> Floats:
        """A dose's distance from `usual`, on the first run's edges. It is 0 after a pilot."""
        return (dose - members.doses.usual) / (members.doses.usual + self.dose_unit)

    def controls(self, members: Members) -> Floats:
        size = self._size(members)
        return np.column_stack([size, size**2, self._relative(members, members.doses.target)])

    def instruments(self, members: Members) -> Floats:
        """Each is something drawn at random, with a mean of 0, times something that the draw cannot have changed."""
        size, role = self._size(members), cells.is_measured(members.cell) - self.measured_shares[members.arm]
        luck, gap = (self._relative(members, dose) for dose in (members.doses.unsteered, members.doses.target))
        drawn = [members.jitter, luck, role * gap, *(role * (members.arm == arm) for arm in range(1, self.arms))]
        return np.column_stack([*drawn, *(column * size for column in drawn)])

    def received(self, members: Members) -> Floats:
        assert members.received is not None
        return feedback_basis(members.received.total, self.unit)

    def shifts(self, members: Members) -> Floats:
        """Shape (members, arms × FEEDBACK_TERMS)."""
        received = members.received
        assert received is not None
        fitted = np.einsum("mp,mpa->ma", _predictors(members, self.mean_size), self.change_slopes[members.cell])
        delta = fitted.clip(*_FITTED_CHANGE)
        deviation = received.mean_weight - delta
        squared_deviation = received.pair_weight - 2 * delta * received.mean_weight + delta**2
        c = delta - np.log1p(delta) + delta / (1 + delta) * deviation + squared_deviation / (2 * (1 + delta) ** 2)
        second_order = c[:, :, None] * self._curvature(received)[:, None, :]
        return received.first_order + second_order.reshape(received.first_order.shape)

    def _curvature(self, received: Received) -> Floats:
        """M, as if a producer's k givers had given alike. That is exact for whether it got any feedback."""
        k = np.maximum(received.givers, 2)
        whole, less_one, less_two = (feedback_basis(received.total * (k - j) / k, self.unit) for j in range(3))
        return (received.givers * (received.givers - 1))[:, None] * (whole - 2 * less_one + less_two)


def _predictors(members: Members, mean_size: float) -> Floats:
    size = np.log1p(members.degree) - mean_size
    return np.column_stack([np.ones(len(size)), size, size**2, members.jitter])
