"""Newcomers: members whom the first run did not know, and whom the hash puts in an arm.

A newcomer is seen only if it turns up, and the treatment may change who does. So a mean over those who are seen is
biased. A total is not, since whoever did not turn up adds 0 to it. With s_r for the share of the hash that an
estimator's groups have in arm r:

    total_r = Σ_(arm r) Y / s_r + the estimator's correction, if it has one

A mean is that total over one count for all arms: the newcomers who were seen, over all the arms' share of the hash.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.common.grouped import sums_by_index
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.stats.estimators import Aggregates, DesignSums, NewcomerCorrection
from oasis_spark.stats.members import MemberRows, Scale
from oasis_spark.stats.sums import member_counts
from oasis_spark.stats.variance import Means, jackknife, leave_one_out

SEGMENT, NEW, OTHERS = "(newcomers)", "newcomers", "others"  # their names in `segments.csv`


@dataclass(frozen=True)
class NewcomerEncoder:
    """Turns newcomers into totals. A kind of design adds the columns that its correction needs in a subclass."""

    sides: int
    cells: int
    values: Scale  # the known members', with their caps

    def further_columns(self, rows: Any) -> Floats:
        return np.empty((len(rows.cell), 0))

    def totals(self, rows: MemberRows) -> Floats:
        """Return sums of shape (BUCKETS, sides, cells, columns).

        The columns are 1, the values, and any further ones.
        """
        columns = [np.ones((len(rows.cell), 1)), self.values(rows.values), self.further_columns(rows)]
        shape = (BUCKETS, self.sides, self.cells)
        slot = np.ravel_multi_index((rows.bucket, rows.side, rows.cell), shape)
        return sums_by_index(slot, np.hstack(columns), int(np.prod(shape))).reshape(*shape, -1)


@dataclass(frozen=True)
class Newcomers:
    totals: Floats  # of `NewcomerEncoder.totals`
    shares: Floats  # of the hash, for each cell
    design_sums: DesignSums | None = None  # for the newcomers alone

    @property
    def counts(self) -> Floats:
        """Count the newcomers, with shape (BUCKETS, sides, cells)."""
        return self.totals[..., 0]

    @property
    def buckets(self) -> Ints:
        return np.flatnonzero(self.counts.any(axis=(1, 2)))


@dataclass(frozen=True)
class NewcomerMeans:
    """One estimator's view of the newcomers on the sides of `data`, whose sums must have every bucket of theirs."""

    newcomers: Newcomers
    data: Aggregates
    groups: tuple[slice, ...]  # of `cells`: those whose responses the estimator uses
    correction: NewcomerCorrection | None
    weights: Floats | None  # as in `Fit.cell_weights`

    def _by_bucket(self) -> Floats:
        return self.newcomers.totals[self.data.sums.buckets][:, list(self.data.sides)].sum(axis=1)

    def _multipliers(self) -> Floats:
        """Return what scales each cell's totals up to all arms, in each arm's. The shape is (sides, arms, cells)."""
        shares, weights = self.newcomers.shares, self.weights
        if weights is None:
            pooled = np.sum([np.diag(shares)[group] for group in self.groups], axis=0) / self._own_shares()[:, None]
            weights = np.array([pooled] * len(self.data.sides))
        return np.asarray(weights * shares.sum() / np.where(shares > 0, shares, np.inf))

    def _sums(self) -> tuple[Floats, Floats]:
        """Return each sample's count in all arms, and what their scaled values would add up to under each arm."""
        totals = leave_one_out(self.newcomers.totals[self.data.sums.buckets][:, list(self.data.sides)])
        scale = self.data.encoder.values
        values, zero = len(scale.spread), -scale.centre / scale.spread  # what a response of 0 is, once scaled
        zero[list(self.data.spec.presence)] = 0.0  # and no response at all
        own, everyone = np.einsum("nscv,sac->nav", totals, self._multipliers()), totals.sum(axis=(1, 2))[:, None]
        count = everyone[..., :1]
        sums = own[..., 1 : 1 + values] + (count - own[..., :1]) * zero
        if self.correction:
            sums = sums + self.correction.totals(own[..., 1 + values :], everyone[..., 1 + values :], self.data)
        return count, sums

    def plain_totals(self) -> Floats:
        """Return how many newcomers the estimator's groups have, and the sums of their scaled values.

        The shape is (arms, 1 + values).
        """
        by_cell = self._by_bucket().sum(axis=0)[:, : 1 + len(self.data.positions.values)]
        return np.sum([by_cell[group] for group in self.groups], axis=0)

    def _own_shares(self) -> Floats:
        return np.sum([self.newcomers.shares[group] for group in self.groups], axis=0)

    def _with_errors(self, estimates: Floats, counts: Floats, members: float) -> Means:
        means = jackknife(estimates, counts[:, MEASURED] + counts[:, SHADOW])
        if self.correction is None:
            return means
        data, shares = replace(self.data, design_sums=self.newcomers.design_sums), self._own_shares()
        return self.correction.with_errors(means, data, shares / shares.sum(), members)

    def alone(self) -> Means:
        count, sums = self._sums()
        with np.errstate(invalid="ignore", divide="ignore"):
            return self._with_errors(sums / count, self._by_bucket()[..., 0], count[0, 0, 0])

    def together_with(self, known: Means) -> Means:
        """Return the mean over everyone.

        The known members' own error is added to that of the newcomers and of their share.
        """
        (count, sums), counts = self._sums(), member_counts(self.data.cross)
        others = leave_one_out(counts.sum(axis=1))[:, None, None]
        everyone = float((others + count)[0, 0, 0])
        added = self._with_errors((others * known.value + sums) / (others + count), counts, everyone)
        return replace(known * (counts.sum() / everyone) + added, value=added.value)
