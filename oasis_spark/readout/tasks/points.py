"""A point is the experiment through one day. All that a task needs to know of it is here."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Flags, Ints
from oasis_spark.stats.exposure.model import FeedbackModel
from oasis_spark.stats.exposure.producer_sums import ProducerSums


@dataclass(frozen=True)
class Point:
    stretch: int  # the last that it includes
    weights: list[float]  # of the runs so far
    jittered: bool
    sums: ProducerSums
    model: FeedbackModel

    @property
    def runs(self) -> int:
        return len(self.weights)


def stretches(rows: pa.Table, cuts: list[int]) -> Ints:
    """Of rows with a `day`, which counts from 1970 as the cuts do. Rows without that column are all in the first."""
    if "day" not in rows.column_names:
        return np.zeros(len(rows), np.int16)
    return np.searchsorted(cuts, rows["day"].to_numpy()).astype(np.int16)


def by_stretch(key: Ints, stretch: Ints) -> pa.Array:
    """One hash for a key and a stretch."""
    return pa.array(key ^ stretch.astype(np.int64) * 0x1E3779B97F4A7C15)


def place(rows: pa.Table, prefix: str, runs: int) -> tuple[Ints, Ints, Flags]:
    """From the columns of `places.with_place`: the cell and the unit as the first runs had them, and if they did."""
    if f"{prefix}since" not in rows.column_names:
        return rows[f"{prefix}cell"].to_numpy(), rows[f"{prefix}key"].to_numpy(), np.ones(len(rows), bool)
    key, cell, unit, since, own_cell = (
        rows[prefix + name].to_numpy() for name in ("key", "cell", "unit", "since", "own_cell")
    )
    is_known = since < runs
    return np.where(is_known, cell, own_cell), np.where(is_known, unit, key), is_known


def whose(rows: pa.Table) -> pa.Table:
    """The columns that describe a row's member, should that turn out to be a newcomer."""
    names = ("key", "cell", "unit", "since", "own_cell", "side", "chance", "is_admitted")
    return rows.select([name for name in names if name in rows.column_names])
