"""What a sample of members' rows shows about each column of responses. `stats.checks.rows.columns` judges it.

In a row's numbers, NaN is an empty cell, and infinity is a column that does not apply to the row.
"""

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.runtime.batches import columns, combined, matrix, with_columns
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.stats.checks.rows.columns import ColumnSigns
from oasis_spark.stats.checks.rows.ledger import BUCKETS

MOST_LEVELS = 200  # of a text column that could name a unit


def examined(rows: pa.Table, numbers: pa.ChunkedArray, width: int) -> pa.Table:
    """Keep the rows that have numbers, with a column for each."""
    flat = np.concatenate([np.zeros(0), *(chunk.flatten().to_numpy() for chunk in numbers.chunks)])
    spread = {f"number_{k}": each.copy() for k, each in enumerate(flat.reshape(-1, width).T)}
    return with_columns(rows.filter(numbers.is_valid()), **spread)


def _moves(values: Floats, member: Ints, day: Ints) -> tuple[int, int]:
    """Count how often a member's next day goes above this one, and how often it goes below."""
    days, slot = np.unique(member << 16 | day, return_inverse=True)
    low, high = (combined(end, slot, values, len(days)) for end in ("min", "max"))
    follows = np.diff(days >> 16) == 0
    return int(np.sum(follows & (high[1:] > high[:-1]))), int(np.sum(follows & (low[1:] < high[:-1])))


def _signs(values: Floats, member: Ints, day: Ints, slot: Ints, cells: int) -> ColumnSigns:
    rows, empty = (sums_by(slot, each, BUCKETS * cells) for each in (~np.isinf(values), np.isnan(values)))
    filled = np.isfinite(values)
    moves = _moves(values[filled], member[filled], day[filled])
    return ColumnSigns(
        rows.reshape(-1, cells), empty.reshape(-1, cells), np.sum(values == 0), np.sum(values == 1), *moves
    )


def count(rows: pa.Table, bucket: Ints, cell: Ints, cells: int, values: int) -> Tally:
    """The keys are ("signs", column, side), ("scale", column, text, level) and ("many levels", text).

    `bucket` and `cell` are by member.
    """
    member, day, side = (each.astype(np.int64) for each in columns(rows, "member", "day", "side"))
    numbers, texts = np.split(matrix(rows, "number"), [values])
    slot, tally = bucket[member] * cells + cell[member], dict[object, object]()
    for own in np.unique(side).tolist():
        mine = side == own
        for k, column in enumerate(numbers):
            tally["signs", k, own] = _signs(column[mine], member[mine], day[mine], slot[mine], cells)
    for j, text in enumerate(texts):
        levels, level = np.unique(text, return_inverse=True)
        if len(levels) > MOST_LEVELS:
            tally["many levels", j] = 1
            continue
        for k, column in enumerate(numbers):
            kept = np.isfinite(column) & (column != 0)
            sizes = np.abs(column[kept])
            sums = np.transpose([np.bincount(level[kept], each, len(levels)) for each in (None, np.log(sizes), sizes)])
            tally |= {("scale", k, j, each): figures for each, figures in zip(levels.tolist(), sums, strict=True)}
    return tally
