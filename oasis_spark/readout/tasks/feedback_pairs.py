"""Feedback, from rows to each pair's total through any day, and from those to what each producer received."""

import itertools
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import arm_of
from oasis_spark.readout.tasks.points import by_stretch, place, stretches, whose
from oasis_spark.readout.tasks.rows import numbered_columns, received_columns
from oasis_spark.runtime.batches import columns, combined, distinct, matrix, positions, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, home
from oasis_spark.stats.exposure.basis import FEEDBACK_TERMS
from oasis_spark.stats.exposure.marginals import FeedbackPairs
from oasis_spark.stats.exposure.model import Observed
from oasis_spark.stats.exposure.producer_sums import PairFeedback, ProducerSums
from oasis_spark.stats.sums.consumers import Crossings

_PAIRS_AT_ONCE = 500_000  # with two arms and one kind of feedback


def scan(rows: pa.Table, cuts: list[int], run_ends: list[int]) -> tuple[Contents, Tally]:
    """A part for each pair, stretch and run among the rows that are `used`, and a row for each of their producers."""
    kinds, is_row = numbered_columns(rows, "feedback"), rows["is_row"].to_numpy()
    tally = {name: int(rows[name].to_numpy().sum()) for name in ("is_row", "skipped", "fault", "loop", "used")}
    tally |= {f"empty_{k}": int(np.sum(is_row & rows[name].is_null().to_numpy())) for k, name in enumerate(kinds)}
    rows = rows.filter(rows["used"])
    stretch, run = stretches(rows, cuts), stretches(rows, run_ends)
    part, one = distinct(
        by_stretch(rows["pair"].to_numpy(), stretch + run)
    )  # both rise with the day, so the sum will do
    amounts = {name: sums_by(part, rows[name].fill_null(0.0).to_numpy(), len(one)) for name in kinds}
    ends = rows.select(["key", "pair", *(name for name in rows.column_names if name.startswith("consumer_"))])
    counts = np.bincount(part, None, len(one)).astype(np.int32)
    tables = {
        "feedback": with_columns(ends.take(one), stretch=stretch[one], run=run[one], rows=counts, **amounts),
        "seen": whose(rows).take(distinct(rows["key"])[1]),
    }
    return {name: with_columns(each, **{TO: home(each["key"].to_numpy())}) for name, each in tables.items()}, tally


def arrange(parts: pa.Table, keys: pa.Array) -> Contents:
    """`pairs` in the order of their producers, who are `member`s of the keys, and their `amounts` by stretch."""
    pair, one = distinct(parts["pair"])
    member = positions(parts["key"].take(one), keys)
    order = np.argsort(member, kind="stable")
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    amounts = parts.select(["stretch", "run", "rows", *numbered_columns(parts, "feedback")])
    pairs = parts.drop_columns(["key", *amounts.column_names]).take(one[order])
    return {"pairs": with_columns(pairs, member=member[order]), "amounts": with_columns(amounts, pair=rank[pair])}


def pair_totals(shard: Shard, stretch: int) -> Floats:
    """Shape (kinds, pairs)."""
    amounts, count = shard["amounts"], len(shard["pairs"])
    pair = np.where(amounts["stretch"].to_numpy() <= stretch, amounts["pair"].to_numpy(), count).astype(np.intp)
    return np.array([sums_by(pair, kind, count + 1)[:count] for kind in matrix(amounts, "feedback")])


@dataclass(frozen=True)
class Pairs:
    """A shard's pairs that have positive feedback of some kind, in the order of their producers."""

    pair: Ints  # its hash
    member: Ints  # the producer's place among the shard's members
    feedback: Floats  # (kinds, pairs)
    consumer_cell: Ints
    consumer_unit: Ints
    consumer_is_known: Flags

    @classmethod
    def through(cls, shard: Shard, stretch: int, runs: int) -> Self:
        totals, pairs = pair_totals(shard, stretch), shard["pairs"]
        kept = np.flatnonzero((totals > 0).any(axis=0))
        pair, member = columns(pairs, "pair", "member")
        cell, unit, is_known = place(pairs, "consumer_", runs)
        return cls(pair[kept], member[kept], totals[:, kept], cell[kept], unit[kept], is_known[kept])

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(values[..., index] for values in vars(self).values()))

    def of_members(self, start: int, stop: int) -> Self:
        return self[slice(*np.searchsorted(self.member, [start, stop]))]


def rows_by_member(shard: Shard, stretch: int, count: int) -> Ints:
    pair, part_stretch, rows = columns(shard["amounts"], "pair", "stretch", "rows")
    return combined("sum", shard["pairs"]["member"].to_numpy()[pair], rows * (part_stretch <= stretch), count)


def sum_feedback(pairs: Pairs, cell: Ints, sums: ProducerSums) -> dict[str, Floats]:
    """For each member, whose cells are given."""
    same_arm = pairs.consumer_is_known & (arm_of(pairs.consumer_cell) == arm_of(cell)[pairs.member])
    return sums.over_feedback(PairFeedback(pairs.feedback[0], same_arm), pairs.member, len(cell))


def weigh(
    pairs: Pairs, start: int, members: pa.Table, g: Floats, observed: Observed
) -> tuple[dict[str, Floats], Crossings]:
    """What the members received, and the consumers' part in it. They are the shard's from `start` on.

    `g` has their moderators.
    """
    weighting, pairs = observed.weighting, pairs.of_members(start, start + len(members))
    cell, unit, bucket = columns(members, "cell", "unit", "bucket")
    levels, arm = matrix(members, "level").astype(np.int64), arm_of(cell)
    cost = 1 + weighting.arms * len(weighting.scales) * (FEEDBACK_TERMS + observed.moderation.width) // 16
    cuts = np.unique(pairs.member[:: _PAIRS_AT_ONCE // cost][1:] - start)
    received, crossings = [], None
    for first, end in itertools.pairwise([0, *cuts.tolist(), len(members)]):
        some = pairs.of_members(start + first, start + end)
        own = some.member - start
        chunk = FeedbackPairs(
            producer=own - first,
            feedback=some.feedback.T,
            producer_arm=arm[own],
            producer_bucket=bucket[own],
            consumer_cell=some.consumer_cell,
            consumer_bucket=some.consumer_unit & (BUCKETS - 1),
            fixed=unit[own] == some.consumer_unit,
        )
        more = Crossings.of(chunk, weighting, g[first:end], levels[:, own])
        crossings = Crossings.merge([crossings, more]) if crossings else more
        received.append(received_columns(weighting.received(chunk, end - first)))
    assert crossings is not None
    return {name: np.concatenate([each[name] for each in received]) for name in received[0]}, crossings
