"""Members reduced to sums for each bucket. Sums add up, so Spark tasks can make them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Floats, Ints
from oasis_spark.groups.cells import cell_count
from oasis_spark.stats.exposure.producer_sums import together
from oasis_spark.stats.sums.encoder import CONSTANT, Batch, Encoder
from oasis_spark.stats.sums.members import Members


@dataclass(frozen=True)
class Sums:
    """`regressors`, `width` and `values` are those of the encoder's `Positions`."""

    buckets: Ints  # which bucket each row below is
    cross: Floats  # (buckets, sides, cells, regressors, width): Σ column × column
    squares: Floats  # (sides, cells, values, values): Σ value × value, over all buckets
    # The estimators' own, as each `Reduction` names them:
    by_bucket: dict[str, Floats]
    totals: dict[str, Floats]

    @classmethod
    def of(cls, members: Members, encoder: Encoder) -> Self:
        buckets, row = np.unique(members.bucket, return_inverse=True)
        positions, cells = encoder.positions, cell_count(encoder.arms)
        # Sorted by side, cell and bucket, so that each sum is over one run of rows.
        key = (members.side * cells + members.cell) * len(buckets) + row
        order = np.argsort(key, kind="stable")
        members, key, row = members[order], key[order], row[order]

        columns = encoder.columns(members)
        regressors, values = columns[:, : positions.regressors], columns[:, positions.regressors :]
        cuts = np.searchsorted(key, np.arange(encoder.sides * cells * len(buckets) + 1))
        cross = cross_products(regressors, columns, cuts)
        by_cell = np.split(values, cuts[len(buckets) : -1 : len(buckets)])
        batch = Batch(members, columns, positions, row, len(buckets), encoder.sides)
        return cls(
            buckets,
            np.moveaxis(cross.reshape(encoder.sides, cells, len(buckets), positions.regressors, -1), 2, 0),
            np.array([v.T @ v for v in by_cell]).reshape(encoder.sides, cells, values.shape[1], -1),
            together(reduction.sums_by_bucket(batch) for reduction in encoder.reductions.values()),
            together(reduction.totals(batch) for reduction in encoder.reductions.values()),
        )

    @classmethod
    def merge(cls, pieces: Sequence[Self], buckets: Ints | None = None) -> Self:
        """With a row for each of `buckets`, or else for each that a piece has."""
        if buckets is None:
            buckets = np.unique(np.concatenate([piece.buckets for piece in pieces]))

        def by_bucket(arrays: list[Floats]) -> Floats:
            total = np.zeros((len(buckets), *arrays[0].shape[1:]))
            for piece, array in zip(pieces, arrays, strict=True):
                total[np.searchsorted(buckets, piece.buckets)] += array
            return total

        return cls(
            buckets,
            by_bucket([piece.cross for piece in pieces]),
            np.sum([piece.squares for piece in pieces], axis=0),
            {name: by_bucket([piece.by_bucket[name] for piece in pieces]) for name in pieces[0].by_bucket},
            {name: np.sum([piece.totals[name] for piece in pieces], axis=0) for name in pieces[0].totals},
        )


class GrowingSums:
    """Gathers pieces that have different buckets. Unlike `Sums.merge`, it never holds the pieces beside their whole."""

    def __init__(self) -> None:
        self._total: Sums | None = None
        self._seen = np.zeros(BUCKETS, bool)

    def add(self, piece: Sums) -> None:
        if self._total is None:
            self._total = Sums.merge([piece], np.arange(BUCKETS))
        else:
            for total, part in zip(_by_bucket(self._total), _by_bucket(piece), strict=True):
                total[piece.buckets] = part
            for total, part in zip(_over_all(self._total), _over_all(piece), strict=True):
                total += part
        self._seen[piece.buckets] = True

    def finished(self) -> Sums:
        """Return the whole, with a row for each bucket that some piece had. The rows are moved up in place."""
        total, buckets = self._total, np.flatnonzero(self._seen)
        assert total is not None
        for array in _by_bucket(total):
            for row in np.flatnonzero(buckets != np.arange(len(buckets))):
                array[row] = array[buckets[row]]
        own = {name: array[: len(buckets)] for name, array in total.by_bucket.items()}
        return Sums(buckets, total.cross[: len(buckets)], total.squares, own, total.totals)


def _by_bucket(sums: Sums) -> list[Floats]:
    return [sums.cross, *sums.by_bucket.values()]


def _over_all(sums: Sums) -> list[Floats]:
    return [sums.squares, *sums.totals.values()]


def member_counts(cross: Floats) -> Floats:
    """How many members are behind each matrix of cross products."""
    return cross[..., CONSTANT, CONSTANT]


def column_totals(cross: Floats) -> Floats:
    """The plain sum of each column."""
    return cross[..., CONSTANT, :]


def column_means(cross: Floats) -> Floats:
    return column_totals(cross) / member_counts(cross)[..., None]


def cross_products(left: Floats, right: Floats, cuts: Ints) -> Floats:
    """leftᵀ·right over each run of rows, from one cut up to the next."""
    cross = np.zeros((len(cuts) - 1, left.shape[1], right.shape[1]))
    for k in np.flatnonzero(np.diff(cuts)):
        run = slice(cuts[k], cuts[k + 1])
        cross[k] = left[run].T @ right[run]
    return cross


def size_in_bytes(one_bucket: Sums) -> int:
    """How large the sums of a whole experiment are, whatever its number of members."""
    return BUCKETS * sum(each.nbytes for each in _by_bucket(one_bucket))
