"""A table's rows, counted by reason, by day and by group. Those of a sample of members are also compared."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import in_arm
from oasis_spark.readout.tasks import column_signs
from oasis_spark.readout.tasks.rows import numbered_columns
from oasis_spark.runtime.batches import columns, distinct, positions
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, add, home
from oasis_spark.stats.checks.rows.counts import FIGURES
from oasis_spark.stats.checks.rows.ledger import BUCKETS, Reason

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
        """Adds up figures that each have an entry for every day, side and cell that is given."""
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
        """From each row's day, reason, `alike` and `event`, and each end's key, side, cell and bucket."""
        day, placed, sampled, tables = rows["day"].to_numpy().astype(np.int64), [], [], {}
        address = home(self.sample["unit"].to_numpy())
        for end in range(self.ends):
            side, cell = columns(rows, f"side_{end}", f"cell_{end}")
            counts = (day >= 0) & in_arm(cell)
            placed.append((day[counts], side[counts], cell[counts]))
            member = positions(rows[f"key_{end}"], self.sample["key"])
            mine = np.flatnonzero((day >= 0) & (member >= 0))
            found = {"day": day[mine].astype(np.int16), "side": side[mine], "member": member[mine]}
            found |= {TO: address[member[mine]]}
            if "numbers" in rows.column_names:
                tables["examined"] = column_signs.examined(pa.table(found), rows["numbers"].take(mine), self.width)
            found |= {name: rows[name].take(mine) for name in ("alike", "event") if name in rows.column_names}
            sampled.append(pa.table(found | {"is_compared": np.full(len(mine), end == 0)}))

        everyone = [np.concatenate(each) for each in zip(*placed, strict=True)]
        tally = self._tally(*everyone, rows=np.ones(len(everyone[0]), int)) | self._ledger(rows, day)
        return tables | {"sampled": pa.concat_tables(sampled)}, tally

    @property
    def width(self) -> int:
        return self.values + self.texts

    def compare(self, shard: Shard) -> Tally:
        """From all the sampled rows of some units. It also counts their distinct `members` and `events`."""
        if "sampled" not in shard:
            return {}
        rows = shard["sampled"]
        day, side, member, alike, is_compared = columns(rows, "day", "side", "member", "alike", "is_compared")
        day, (unit, cell) = day.astype(np.int64), columns(self.sample, "unit", "cell")

        def grouped(key: Ints, among: Ints) -> tuple[tuple[Ints, Ints, Ints], Ints]:
            """For each key among those rows: its day, side and cell, and its number of rows."""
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
            tally |= column_signs.count(shard["examined"], unit % BUCKETS, cell, self.cells, self.values)
        return tally


def _counted(index: tuple[Ints, ...], shape: tuple[int, ...]) -> Floats:
    return np.bincount(np.ravel_multi_index(index, shape), None, int(np.prod(shape))).reshape(shape).astype(float)
