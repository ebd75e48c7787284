"""What executors run for a table's ledger."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import in_arm
from oasis_spark.readout.member_tasks import numbered_columns
from oasis_spark.runtime.batches import columns, combined, distinct, matrix, positions, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, add, shard_of
from oasis_spark.stats.days import FIGURES
from oasis_spark.stats.ledger import BUCKETS, ColumnSigns, Reason

# ----------------------------------------------------------------------------------------------------------------------
# What a sample of members' rows shows about each column of responses. `stats.ledger` judges it.
#
# In a row's numbers, NaN is an empty cell, and infinity is a column that does not apply to the row.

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
    """Tally what a sample of rows shows about each column.

    The keys are ("signs", column, side), ("scale", column, text, level) and ("many levels", text).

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


# ----------------------------------------------------------------------------------------------------------------------
# A table's rows, counted by reason, by day and by group. Those of a sample of members are also compared.

SIDES = 2
NO_DAY = -1  # in place of a day since the first
GIVERS = 1024  # buckets of consumers


@dataclass(frozen=True)
class Counting:
    """Its tallies have these keys:

    ("ledger", day)   every row, with the shape (reasons, cells + 1)
    "buckets"         the rows of members in arms, with the shape (ends, reasons, BUCKETS, cells)
    ("day", day)      the same on the period's days, with the shape (SIDES, FIGURES, cells)
    "given"           for feedback, the amounts that are used, with the shape (kinds, GIVERS)
    """

    ends: int  # a row is one member's, or else a producer's and a consumer's
    cells: int
    sample: pa.Table  # key, unit, cell
    values: int  # in an examined row's `numbers`. The hashes of its texts follow them
    texts: int

    def _tally(self, day: Ints, side: Ints, cell: Ints, **figures: Ints | Flags) -> Tally:
        """Add up figures that each have an entry for every day, side and cell that is given."""
        days = int(day.max(initial=0)) + 1
        counts, slot = np.zeros((len(FIGURES), days, SIDES, self.cells)), (day * SIDES + side) * self.cells + cell
        for name, amounts in figures.items():
            counts[FIGURES.index(name)].flat = np.bincount(slot, amounts, counts[0].size)
        by_day = counts.transpose(1, 2, 0, 3)
        return {("day", int(k)): by_day[k] for k in np.flatnonzero(by_day.any(axis=(1, 2, 3)))}

    def _ledger(self, rows: pa.Table, day: Ints) -> Tally:
        reason, cell = (each.astype(np.intp) for each in columns(rows, "reason", "cell_0"))
        shape = (int(day.max(initial=0)) + 1 - NO_DAY, len(Reason), self.cells + 1)
        by_day = _counted((day - NO_DAY, reason, np.where(in_arm(cell), cell, self.cells)), shape)
        tally: Tally = {("ledger", int(k) + NO_DAY): by_day[k] for k in np.flatnonzero(by_day.any(axis=(1, 2)))}
        by_end = []
        for end in range(self.ends):
            bucket, cell = columns(rows, f"bucket_{end}", f"cell_{end}")
            mine = in_arm(cell)
            by_end.append(_counted((reason[mine], bucket[mine], cell[mine]), (len(Reason), BUCKETS, self.cells)))
        tally["buckets"] = np.array(by_end)
        if kinds := numbered_columns(rows, "amount"):
            giver, is_used = rows["key_1"].to_numpy() % GIVERS, reason == Reason.USED
            amounts = [np.nan_to_num(each, posinf=0, neginf=0) * is_used for each in columns(rows, *kinds)]
            tally["given"] = np.array([sums_by(giver, each, GIVERS) for each in amounts])
        return tally

    def scan(self, rows: pa.Table) -> tuple[Contents, Tally]:
        """Count a chunk of rows, from each one's day, reason, `alike` and `event`, and each end's key, side, cell and
        bucket.
        """
        day, placed, sampled, tables = rows["day"].to_numpy().astype(np.int64), [], [], {}
        address = shard_of(self.sample["unit"].to_numpy())
        for end in range(self.ends):
            side, cell = columns(rows, f"side_{end}", f"cell_{end}")
            counts = (day >= 0) & in_arm(cell)
            placed.append((day[counts], side[counts], cell[counts]))
            member = positions(rows[f"key_{end}"], self.sample["key"])
            mine = np.flatnonzero((day >= 0) & (member >= 0))
            found = {"day": day[mine].astype(np.int16), "side": side[mine], "member": member[mine]}
            found |= {TO: address[member[mine]]}
            if "numbers" in rows.column_names:
                tables["examined"] = examined(pa.table(found), rows["numbers"].take(mine), self.width)
            found |= {name: rows[name].take(mine) for name in ("alike", "event") if name in rows.column_names}
            sampled.append(pa.table(found | {"is_compared": np.full(len(mine), end == 0)}))

        everyone = [np.concatenate(each) for each in zip(*placed, strict=True)]
        tally = self._tally(*everyone, rows=np.ones(len(everyone[0]), int)) | self._ledger(rows, day)
        return tables | {"sampled": pa.concat_tables(sampled)}, tally

    @property
    def width(self) -> int:
        return self.values + self.texts

    def compare(self, shard: Shard) -> Tally:
        """Compare all the sampled rows of some units with each other.

        Also count their distinct `members` and `events`.
        """
        if "sampled" not in shard:
            return {}
        rows = shard["sampled"]
        day, side, member, alike, is_compared = columns(rows, "day", "side", "member", "alike", "is_compared")
        day, (unit, cell) = day.astype(np.int64), columns(self.sample, "unit", "cell")

        def grouped(key: Ints, among: Ints) -> tuple[tuple[Ints, Ints, Ints], Ints]:
            """Return the day, the side, the cell and the number of rows of each key among those rows."""
            number, one = distinct(pa.array(key[among]))
            return (day[among[one]], side[among[one]], cell[member[among[one]]]), np.bincount(number, None, len(one))

        everyone, slot = np.arange(len(day)), (day * SIDES + side) * len(unit) * self.cells
        by_member, counts = grouped(slot + member, everyone)
        by_unit, units_rows = grouped(slot + (distinct(pa.array(unit))[0] * self.cells + cell)[member], everyone)
        by_content, copies = grouped(alike, np.flatnonzero(is_compared))
        members = self._tally(*by_member, sampled_rows=counts, members=counts > 0)
        units = self._tally(*by_unit, squares=units_rows**2)
        contents = self._tally(*by_content, distinct=copies > 0, repeated=copies > 1, odd=copies % 2)
        tally = add(add(members, units), contents)
        tally["members"] = len(np.unique(member.astype(np.int64) * SIDES + side))
        if "event" in rows.column_names:
            tally["events"] = len(np.unique(rows["event"].to_numpy()[is_compared]))
        if "examined" in shard:
            tally |= count(shard["examined"], unit % BUCKETS, cell, self.cells, self.values)
        return tally


def _counted(index: tuple[Ints, ...], shape: tuple[int, ...]) -> Floats:
    return np.bincount(np.ravel_multi_index(index, shape), None, int(np.prod(shape))).reshape(shape).astype(float)
