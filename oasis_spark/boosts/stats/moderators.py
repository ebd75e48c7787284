"""Moderators: features from before the experiment along which producers may answer to feedback differently.

A launch's effect is the mean of slope × shift over producers. A ranker that takes from the indifferent and gives to the
keen has a mean shift near 0, so one slope for everyone would find nothing. `dose` lets the slope vary with:

    size          log(1 + degree)
    tilt          how much a treatment favours a producer: the mean of log(p_r / p_0) over its logged edges
    tilt²         averaged over the treatments
    the user's    `estimate.moderators`

Each is standardised over the producers, and an unknown value counts as the mean. After a pilot there is no tilt.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.common.arrays import Floats, Ints

SIZE = 0  # its column
_CAPPED = 0.005  # the share at each end of a moderator other than size, so that no outlier sets a slope

# Ridge penalties on a moderator's coefficient. One of λ is a prior whose standard deviation is the response's
# unexplained one over √λ, so it fades as members are added. The instruments say little about size and tilt², whose
# noise would otherwise swamp a small experiment.
LIGHT_PENALTY = 0.15
HEAVY_PENALTY = 5.0


@dataclass(frozen=True)
class _Standardiser:
    low: Floats
    high: Floats
    centre: Floats
    spread: Floats  # infinite for a column that does not vary

    @classmethod
    def over(cls, sample: Floats, capped: float) -> Self:
        figures = []
        for column in sample.T:
            known = column[~np.isnan(column)]
            known = known if len(known) else np.zeros(1)
            low, high = np.quantile(known, [capped, 1 - capped], method="nearest")
            if low == high or not capped:  # capping a rare value would erase it
                low, high = -np.inf, np.inf
            known = known.clip(low, high)
            spread = known.std() * np.sqrt(len(known) / max(len(column), 1))
            figures.append((low, high, known.mean(), spread if spread > 1e-12 * np.abs(known).max() else np.inf))
        return cls(*np.reshape(figures, (-1, 4)).T)

    def __call__(self, columns: Floats) -> Floats:
        return np.nan_to_num((columns.clip(self.low, self.high) - self.centre) / self.spread)


@dataclass(frozen=True)
class Moderation:
    """Turns members' raw figures into g, whose columns are size, the tilts, tilt² and the user's, in that order."""

    size: _Standardiser
    tilt: _Standardiser
    squared_tilt: _Standardiser
    given: _Standardiser
    size_overlap: Floats  # each tilt's correlation with size

    @classmethod
    def fit(cls, degree: Floats, tilts: Floats, given: Floats) -> Self:
        """Fix the moderators' centres and scales on a sample of the producers."""
        sizes = np.log1p(degree)[:, None]
        size, tilt = _Standardiser.over(sizes, 0.0), _Standardiser.over(_rounded(tilts), _CAPPED)
        standard = tilt(_rounded(tilts))
        overlap = size(sizes)[:, 0] @ standard / max(len(degree), 1)
        return cls(size, tilt, _Standardiser.over(_squared(standard), 0.0), _Standardiser.over(given, _CAPPED), overlap)

    def __call__(self, degree: Floats, tilts: Floats, given: Floats) -> Floats:
        standard = self.tilt(_rounded(tilts))
        squared = self.squared_tilt(_squared(standard)) * ~np.isnan(degree)[:, None]
        return np.column_stack([self.size(np.log1p(degree)[:, None]), standard, squared, self.given(given)])

    @property
    def tilt_columns(self) -> Ints:
        return 1 + np.arange(len(self.tilt.centre))

    @property
    def given_columns(self) -> Ints:
        return np.arange(self.width - len(self.given.centre), self.width)

    @property
    def width(self) -> int:
        return 1 + sum(len(each.centre) for each in (self.tilt, self.squared_tilt, self.given))

    @property
    def penalty(self) -> Floats:
        """Return P in the penalty βᵀPβ. A treatment often favours by size, so the trend along size counts tilt's."""
        along_size = np.zeros(self.width)
        along_size[SIZE], along_size[self.tilt_columns] = 1.0, self.size_overlap
        each = np.full(self.width, LIGHT_PENALTY + HEAVY_PENALTY)
        each[np.r_[SIZE, self.tilt_columns, self.given_columns]] = LIGHT_PENALTY
        return np.diag(each) + HEAVY_PENALTY * np.outer(along_size, along_size)


def _rounded(tilts: Floats) -> Floats:
    """Round the tilts, so that arms which differ only by rounding have none."""
    return np.where(np.abs(tilts) < 1e-9, 0.0, tilts)


def _squared(tilts: Floats) -> Floats:
    return np.mean(tilts**2, axis=1, keepdims=True) if tilts.shape[1] else tilts
