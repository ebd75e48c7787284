"""From members to regression columns, and from those to sums for each bucket."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.groups.cells import cell_count
from oasis_spark.stats.members import Members, Scale

# ----------------------------------------------------------------------------------------------------------------------
# From members to regression columns, on scales that are fixed beforehand from a sample.
#
# Every estimator gets the cross products of the constant, the members' features and the values. Each adds any columns
# and sums of its own through a `Reduction`.

SAMPLE_MEMBERS = 100_000  # enough to place knots, grids and caps
CONSTANT = 0  # the column that is 1 for everyone, so that its cross products are counts and plain sums


@dataclass(frozen=True)
class Positions:
    """Where each kind of column is. They follow CONSTANT in this order."""

    covariates: Ints
    log_features: Ints
    squared_features: Ints
    declared: dict[str, Ints]  # the estimators' own, by the names that they gave them
    values: Ints  # the responses

    @classmethod
    def of(cls, covariates: int, features: int, declared: dict[str, int], values: int) -> Self:
        """Lay the columns out, from how many there are of each kind."""
        sizes = [covariates, features, features, *declared.values(), values]
        of_covariates, logs, squares, *own, of_values = np.split(1 + np.arange(sum(sizes)), np.cumsum(sizes[:-1]))
        return cls(of_covariates, logs, squares, dict(zip(declared, own, strict=True)), of_values)

    @property
    def features(self) -> Ints:
        """Return the positions of all that describes a member before the experiment."""
        return np.r_[self.covariates, self.log_features, self.squared_features]

    @property
    def regressors(self) -> int:
        """Return how many columns come before the values."""
        return int(self.values[0])

    @property
    def width(self) -> int:
        return self.regressors + len(self.values)


class Preview(Protocol):
    """What is known of an experiment before its members are summed. A kind of design may know more."""

    @property
    def sample(self) -> Members:
        """Return a random sample of the members, of a bounded size."""

    @property
    def arms(self) -> int: ...


class PlainPreview(NamedTuple):
    sample: Members
    arms: int


@dataclass(frozen=True)
class Batch:
    """Some members on their way into the sums."""

    members: Any  # `Members`, or the subclass that the kind of design has
    columns: Floats  # (members, positions.width)
    positions: Positions
    row: Ints  # of each member's bucket, in an array that has a row for each of the batch's buckets
    buckets: int
    sides: int


class Reduction:
    """What one estimator needs beyond the sums that all share. This one needs nothing.

    Each method returns arrays by name. No two estimators may use the same name.
    """

    def columns(self, members: Any) -> dict[str, Floats]:
        """Return regression columns, in blocks of shape (members, any).

        `Positions.declared` says where their products are.
        """
        return {}

    def sums_by_bucket(self, batch: Batch) -> dict[str, Floats]:
        """Return any other sums, with a row for each of the batch's buckets. They are added up in `Sums.by_bucket`."""
        return {}

    def totals(self, batch: Batch) -> dict[str, Floats]:
        """Return sums that need not be kept by bucket. They are added up in `Sums.totals`."""
        return {}


class Reduces(Protocol):
    def reduction(self, preview: Any) -> Reduction: ...


@dataclass(frozen=True)
class Encoder:
    """Everything that must be fixed before members can be reduced to sums, so that all tasks' sums add up."""

    sides: int
    arms: int
    positions: Positions
    design_features: Scale
    covariates: Scale
    values: Scale
    reductions: dict[str, Reduction]  # by estimator

    @classmethod
    def fit(
        cls, preview: Preview, estimators: Mapping[str, Reduces], has_values: Flags, winsorize: float | None
    ) -> Self:
        """Fix the columns' scales from a sample.

        `has_values[side, column]` says where a column has values, and so which members set its scale and caps.
        """
        sample, scales = preview.sample, []
        for column in range(sample.values.shape[1]):
            values = sample.values[:, [column]]
            chosen = has_values[sample.side, column] & ~np.isnan(values[:, 0])
            scales.append(Scale.over(values[chosen] if chosen.any() else np.nan_to_num(values), winsorize))
        reductions = {name: estimator.reduction(preview) for name, estimator in estimators.items()}
        blocks = together(reduction.columns(sample[:0]) for reduction in reductions.values())
        widths = {name: block.shape[1] for name, block in blocks.items()}
        return cls(
            sides=len(has_values),
            arms=preview.arms,
            positions=Positions.of(
                sample.covariates.shape[1], sample.design_features.shape[1], widths, sample.values.shape[1]
            ),
            design_features=Scale.over(np.log1p(sample.design_features)),
            covariates=Scale.over(sample.covariates),
            values=Scale.side_by_side(scales),
            reductions=reductions,
        )

    def columns(self, members: Members) -> Floats:
        """Return the members' regression columns, with shape (members, positions.width)."""
        positions, features = self.positions, self.design_features(np.log1p(members.design_features))
        columns = np.empty((len(members.cell), positions.width))
        columns[:, CONSTANT] = 1
        columns[:, positions.covariates] = self.covariates(members.covariates)
        columns[:, positions.log_features] = features
        columns[:, positions.squared_features] = features**2
        columns[:, positions.values] = self.values(members.values)
        for name, own in together(reduction.columns(members) for reduction in self.reductions.values()).items():
            columns[:, positions.declared[name]] = own
        return columns


def together(parts: Iterable[dict[str, Floats]]) -> dict[str, Floats]:
    """Merge what several estimators declare into one mapping."""
    found: dict[str, Floats] = {}
    for part in parts:
        if clash := found.keys() & part.keys():
            raise ValueError(f'Two estimators declare "{min(clash)}". Give one of them another name.')
        found |= part
    return found


# ----------------------------------------------------------------------------------------------------------------------
# Members reduced to sums for each bucket. Sums add up, so Spark tasks can make them apart.


@dataclass(frozen=True)
class Sums:
    """An experiment's sums. In their shapes, `regressors`, `width` and `values` are those of its `Positions`."""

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
        """Add the pieces up, with a row for each of `buckets`, or else for each bucket that a piece has."""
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
    """Return how many members are behind each matrix of cross products."""
    return cross[..., CONSTANT, CONSTANT]


def column_totals(cross: Floats) -> Floats:
    """Return the plain sum of each column."""
    return cross[..., CONSTANT, :]


def column_means(cross: Floats) -> Floats:
    return column_totals(cross) / member_counts(cross)[..., None]


def cross_products(left: Floats, right: Floats, cuts: Ints) -> Floats:
    """Return leftᵀ·right over each run of rows, from one cut up to the next."""
    cross = np.zeros((len(cuts) - 1, left.shape[1], right.shape[1]))
    for k in np.flatnonzero(np.diff(cuts)):
        run = slice(cuts[k], cuts[k + 1])
        cross[k] = left[run].T @ right[run]
    return cross


def size_in_bytes(one_bucket: Sums) -> int:
    """Return how large the sums of a whole experiment are, whatever its number of members."""
    return BUCKETS * sum(each.nbytes for each in _by_bucket(one_bucket))


def block(cross: Floats, rows: Ints, columns: Ints) -> Floats:
    """Return the cross products of some columns with some others."""
    return cross[..., rows[:, None], columns]
