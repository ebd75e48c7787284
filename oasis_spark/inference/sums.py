"""Members reduced to sums for each bucket. Sums add up, so Spark tasks can make them apart."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import sparse

from oasis_spark.arrays import Floats, Ints
from oasis_spark.inference.feedback import directions
from oasis_spark.inference.members import BUCKETS, NODES, Frame, Members
from oasis_spark.inference.spline import TERMS

MOMENTS = ("n", "z", "z2", "v1", "v2", "v3", "rho", "rho2", "several")


@dataclass(frozen=True)
class Sums:
    buckets: Ints  # which bucket each row below is
    cross: Floats  # (buckets, sides, cells, width, width + values): Σ column × (column or value)
    bins: Floats  # (buckets, arms, nodes, 1 + values): counts and sums of values at each exposure
    moments: Floats  # (buckets, arms, MOMENTS): the exposure's two moments and Lemma 2's sums
    squares: Floats  # (sides, cells, values, values): Σ value × value, over all buckets
    sways: Floats  # (cells, width, directions × TERMS): Σ column × the sway of `miss`, over the first side

    @classmethod
    def of(cls, members: Members, frame: Frame) -> Self:
        buckets, row = np.unique(members.bucket, return_inverse=True)
        arms, width = len(frame.bases), frame.layout.width
        groups = frame.sides * 2 * arms
        key = (members.side * 2 * arms + members.cell) * len(buckets) + row
        order = np.argsort(key, kind="stable")
        members, key, row = members[order], key[order], row[order]
        columns = frame.columns(members)
        values = columns[:, width:]

        cross = np.zeros((groups * len(buckets), width, columns.shape[1]))
        cuts = np.searchsorted(key, np.arange(len(cross) + 1))
        for k in np.flatnonzero(np.diff(cuts)):
            chunk = columns[cuts[k] : cuts[k + 1]]
            cross[k] = chunk[:, :width].T @ chunk
        by_group = np.split(values, cuts[len(buckets) : -1 : len(buckets)])

        bins = np.zeros((len(buckets), arms, NODES, 1 + values.shape[1]))
        moments = np.zeros((len(buckets), arms, len(MOMENTS)))
        for arm, grid in enumerate(frame.grids):
            chosen = members.steerable(arm)
            mine, each = members[chosen], np.arange(chosen.sum())
            # Linear binning: a member is split between the nodes on either side of its exposure.
            position = np.interp(mine.exposure, grid.nodes, np.arange(NODES))
            node = np.minimum(position.astype(int), NODES - 2)
            slot, upper = row[chosen] * NODES + node, position - node
            spread = sparse.csr_array(
                (np.r_[1 - upper, upper], (np.r_[slot, slot + 1], np.r_[each, each])), (len(buckets) * NODES, len(each))
            )
            bins[:, arm] = (spread @ np.c_[np.ones(len(each)), values[chosen]]).reshape(len(buckets), NODES, -1)
            np.add.at(moments[:, arm], row[chosen], _moments(mine, grid.centre))

        return cls(
            buckets,
            np.moveaxis(cross.reshape(frame.sides, 2 * arms, len(buckets), width, -1), 2, 0),
            bins,
            moments,
            np.array([v.T @ v for v in by_group]).reshape(frame.sides, 2 * arms, values.shape[1], -1),
            _sways(members, frame, columns[:, :width]),
        )

    @classmethod
    def merge(cls, pieces: Sequence[Self]) -> Self:
        buckets = np.unique(np.concatenate([piece.buckets for piece in pieces]))
        merged = []
        for name in ("cross", "bins", "moments"):
            total = np.zeros((len(buckets), *getattr(pieces[0], name).shape[1:]))
            for piece in pieces:
                total[np.searchsorted(buckets, piece.buckets)] += getattr(piece, name)
            merged.append(total)
        cross, bins, moments = merged
        squares, sways = (np.sum([getattr(piece, name) for piece in pieces], axis=0) for name in ("squares", "sways"))
        return cls(buckets, cross, bins, moments, squares, sways)


def _sways(members: Members, frame: Frame, columns: Floats) -> Floats:
    """A member is swayed in one direction only, and so stands for as many members as there are directions."""
    cells, count = 2 * len(frame.bases), directions(len(frame.bases))
    slots = ((members.cell * count + members.direction) * TERMS)[:, None] + np.arange(TERMS)
    entries = count * frame.sways(members).ravel(), slots.ravel(), TERMS * np.arange(len(columns) + 1)
    by_slot = sparse.csc_array(entries, (cells * count * TERMS, len(columns))) @ columns
    return np.asarray(by_slot).reshape(cells, count * TERMS, -1).swapaxes(1, 2)


def _moments(members: Members, centre: float) -> Floats:
    z, d, k, v1 = members.exposure - centre, members.children, members.arm_children, members.arm_exposure
    pairs = k * (k - 1) / np.maximum(d * (d - 1), 1)
    return np.c_[np.ones(len(z)), z, z**2, v1, members.arm_squares, v1**2, k / d, pairs, d > 1]


def size_in_bytes(frame: Frame) -> int:
    """How large the sums of a whole experiment are, whatever its number of members."""
    arms, width, values = len(frame.bases), frame.layout.width, len(frame.values.centre)
    return 8 * BUCKETS * arms * (2 * frame.sides * width * (width + values) + NODES * (1 + values))
