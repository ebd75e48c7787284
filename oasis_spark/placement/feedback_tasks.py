"""Sums over the table of feedback, which show whether the merge ran and whether rivals would answer it.

Executors take them on chunks of the table, and the simulation on all its pairs at once. No estimate uses them.
"""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by_index
from oasis_spark.groups.cells import MEASURED, POOL, SHADOW, arm_of, arm_served, in_arm
from oasis_spark.runtime.batches import distinct, matrix
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, shard_of


@dataclass(frozen=True)
class Pairs:
    """Rows of feedback. A unit is the key of a member's cluster, or else of the member."""

    producer: Ints
    producer_unit: Ints
    producer_cell: Ints
    consumer_unit: Ints
    consumer_cell: Ints
    amounts: Floats  # (rows, kinds)

    def __getitem__(self, chosen: Flags) -> "Pairs":
        return Pairs(*(column[chosen] for column in vars(self).values()))

    def between_units(self) -> "Pairs":
        """Leave out what members gave themselves or their own clusters, since no hash put those in their audience."""
        return self[self.producer_unit != self.consumer_unit]


@dataclass(frozen=True)
class FeedbackSums:
    from_pool: Floats  # (BUCKETS, cells, kinds): what the producers in each cell got from the pool
    given: (
        Floats  # (2, BUCKETS, arms, kinds): what each arm's consumers gave, by the producer's bucket and by their own
    )
    signs: Floats  # (BUCKETS, cells, any): as `Summer.signs` gives them


def _by_bucket(unit: Ints, place: Ints, places: int, columns: Floats) -> Floats:
    sums = sums_by_index((unit % BUCKETS) * places + place, columns, BUCKETS * places)
    return sums.reshape(BUCKETS, places, columns.shape[1])


def _tilt(one: Floats, other: Floats) -> Floats:
    """Return how far the first exceeds the second, from −1 to 1."""
    return np.asarray((one - other) / np.where(one + other > 0, one + other, 1.0))


@dataclass(frozen=True)
class Summer:
    shares: Floats  # of the hash, for each cell in an arm
    pool_share: float

    @property
    def _arms(self) -> int:
        return len(self.shares) // 2

    def totals(self, pairs: Pairs) -> dict[str, Floats]:
        """Return `from_pool` and `given` of `FeedbackSums`."""
        got, gave = (
            pairs[in_arm(pairs.producer_cell) & (pairs.consumer_cell == POOL)],
            pairs[in_arm(pairs.consumer_cell)],
        )
        given = [
            _by_bucket(unit, arm_of(gave.consumer_cell), self._arms, gave.amounts)
            for unit in (gave.producer_unit, gave.consumer_unit)
        ]
        from_pool = _by_bucket(got.producer_unit, got.producer_cell, len(self.shares), got.amounts)
        return {"from_pool": from_pool, "given": np.array(given)}

    def by_producer(self, pairs: Pairs) -> pa.Table:
        """Give each producer in an arm a row, with its first kind of feedback from each plain list and the pool."""
        pairs = pairs[in_arm(pairs.producer_cell)]
        number, first = distinct(pa.array(pairs.producer))
        source = np.where(pairs.consumer_cell == POOL, self._arms, arm_served(pairs.consumer_cell))
        columns = {
            f"from_{k}": np.bincount(number, pairs.amounts[:, 0] * (source == k), len(first)).astype(float)
            for k in range(self._arms + 1)
        }
        key = pairs.producer[first]
        own = {"key": key, "unit": pairs.producer_unit[first], "cell": pairs.producer_cell[first], TO: shard_of(key)}
        return pa.table(own | columns)

    def signs(self, rows: pa.Table) -> Floats:
        """Sum figures that the merge would move, by bucket and cell, from all the rows of some producers.

        They are 1, whether the pool gave the producer anything, the root of what it gave, and how far that exceeds what
        the control's consumers gave. Last comes that excess times each treatment's, which shows a ranker that only
        moves feedback between producers.
        """
        number, first = distinct(rows["key"])
        served = self.shares[MEASURED] + self.shares[SHADOW]
        served[0] = max(1 - served[1:].sum() - self.pool_share, served[0])
        rates = sums_by_index(number, matrix(rows, "from").T, len(first)) / np.append(served, self.pool_share)
        control, treatments, pool = rates[:, :1], rates[:, 1:-1], rates[:, -1:]
        excess = _tilt(pool, control)
        figures = np.c_[np.ones(len(first)), pool > 0, np.sqrt(pool), excess, excess * _tilt(treatments, control)]
        return _by_bucket(rows["unit"].to_numpy()[first], rows["cell"].to_numpy()[first], len(self.shares), figures)

    def at_once(self, pairs: Pairs) -> FeedbackSums:
        pairs = pairs.between_units()
        return FeedbackSums(**self.totals(pairs), signs=self.signs(self.by_producer(pairs)))

    def scan(self, rows: pa.Table) -> tuple[Contents, Tally]:
        """Total a chunk of the table, and address each producer's part to its shard."""
        tally: Tally = {name: int(np.sum(rows[name].to_numpy())) for name in ("is_row", "skipped", "fault")}
        rows = rows.filter(rows["used"])
        ends = [
            rows[name].to_numpy().astype(np.int64) for name in ("key", "unit", "cell", "consumer_unit", "consumer_cell")
        ]
        pairs = Pairs(ends[0], ends[1], ends[2], ends[3], ends[4], np.nan_to_num(matrix(rows, "feedback").T))
        pairs = pairs.between_units()
        return {"producers": self.by_producer(pairs)}, tally | self.totals(pairs)

    def sum_signs(self, shard: Shard, blank: Contents) -> Tally:
        return {"signs": self.signs(shard.get("producers", blank["producers"]))}
