"""What executors run on the table of feedback."""

import itertools
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa

from oasis_spark.boosts.readout import edge_tasks
from oasis_spark.boosts.stats.consumers import Crossings
from oasis_spark.boosts.stats.delivery import delivered_terms, given_by_bucket, unlogged_terms
from oasis_spark.boosts.stats.members import Observed, PairFeedback, ProducerSums
from oasis_spark.boosts.stats.received import FEEDBACK_TERMS, FeedbackPairs, Received
from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import arm_of, in_arm, is_measured
from oasis_spark.readout.member_tasks import (
    are_analysed,
    by_time_slice,
    is_within,
    numbered_columns,
    place,
    places,
    time_slices,
    whose,
)
from oasis_spark.runtime.batches import columns, combined, distinct, matrix, positions, with_columns
from oasis_spark.runtime.shards.packing import TO, Contents, Shard, Tally, shard_of
from oasis_spark.runtime.shards.tallies import Sample
from oasis_spark.stats.members import PRODUCER_SIDE

# ----------------------------------------------------------------------------------------------------------------------
# Feedback, from rows to each pair's total through any day, and from those to what each producer received.

_PAIRS_AT_ONCE = 500_000  # with two arms and one kind of feedback


def scan(rows: pa.Table, cuts: list[int], run_ends: list[int]) -> tuple[Contents, Tally]:
    """Total the rows that are `used` by pair, time slice and run.

    The result also has a row for each of their producers.
    """
    kinds, is_row = numbered_columns(rows, "feedback"), rows["is_row"].to_numpy()
    tally = {name: int(rows[name].to_numpy().sum()) for name in ("is_row", "skipped", "fault", "loop", "used")}
    tally |= {f"empty_{k}": int(np.sum(is_row & rows[name].is_null().to_numpy())) for k, name in enumerate(kinds)}
    rows = rows.filter(rows["used"])
    time_slice, run = time_slices(rows, cuts), time_slices(rows, run_ends)
    part, one = distinct(
        by_time_slice(rows["pair"].to_numpy(), time_slice + run)
    )  # both rise with the day, so the sum will do
    amounts = {name: sums_by(part, rows[name].fill_null(0.0).to_numpy(), len(one)) for name in kinds}
    ends = rows.select(["key", "pair", *(name for name in rows.column_names if name.startswith("consumer_"))])
    counts = np.bincount(part, None, len(one)).astype(np.int32)
    tables = {
        "feedback": with_columns(ends.take(one), time_slice=time_slice[one], run=run[one], rows=counts, **amounts),
        "seen": whose(rows).take(distinct(rows["key"])[1]),
    }
    return {name: with_columns(each, **{TO: shard_of(each["key"].to_numpy())}) for name, each in tables.items()}, tally


def arrange(parts: pa.Table, keys: pa.Array) -> Contents:
    """Arrange the `pairs` in the order of their producers, and their `amounts` by time slice.

    A pair's `member` is its producer's place among the keys.
    """
    pair, one = distinct(parts["pair"])
    member = positions(parts["key"].take(one), keys)
    order = np.argsort(member, kind="stable")
    rank = np.empty(len(order), np.int32)
    rank[order] = np.arange(len(order))
    amounts = parts.select(["time_slice", "run", "rows", *numbered_columns(parts, "feedback")])
    pairs = parts.drop_columns(["key", *amounts.column_names]).take(one[order])
    return {"pairs": with_columns(pairs, member=member[order]), "amounts": with_columns(amounts, pair=rank[pair])}


def pair_totals(shard: Shard, slices: range) -> Floats:
    """Return each pair's feedback over some time slices, with shape (kinds, pairs)."""
    amounts, count = shard["amounts"], len(shard["pairs"])
    time_slice, pair = columns(amounts, "time_slice", "pair")
    pair = np.where(is_within(time_slice, slices), pair, count).astype(np.intp)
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
    def within(cls, shard: Shard, slices: range, runs: int) -> Self:
        totals, pairs = pair_totals(shard, slices), shard["pairs"]
        kept = np.flatnonzero((totals > 0).any(axis=0))
        pair, member = columns(pairs, "pair", "member")
        cell, unit, is_known = place(pairs, "consumer_", runs)
        return cls(pair[kept], member[kept], totals[:, kept], cell[kept], unit[kept], is_known[kept])

    def __getitem__(self, index: Any) -> Self:
        return type(self)(*(values[..., index] for values in vars(self).values()))

    def of_members(self, start: int, stop: int) -> Self:
        return self[slice(*np.searchsorted(self.member, [start, stop]))]


def rows_by_member(shard: Shard, slices: range, count: int) -> Ints:
    pair, part_time_slice, rows = columns(shard["amounts"], "pair", "time_slice", "rows")
    return combined("sum", shard["pairs"]["member"].to_numpy()[pair], rows * is_within(part_time_slice, slices), count)


def sum_feedback(pairs: Pairs, cell: Ints, sums: ProducerSums) -> dict[str, Floats]:
    """Sum the feedback of each member, whose cells are given."""
    same_arm = pairs.consumer_is_known & (arm_of(pairs.consumer_cell) == arm_of(cell)[pairs.member])
    return sums.over_feedback(PairFeedback(pairs.feedback[0], same_arm), pairs.member, len(cell))


def weigh(
    pairs: Pairs, start: int, members: pa.Table, g: Floats, observed: Observed
) -> tuple[dict[str, Floats], Crossings]:
    """Return what the members received, and the consumers' part in it. They are the shard's from `start` on.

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


def received_columns(received: tuple[Received, ...]) -> dict[str, Floats]:
    return {
        f"received_{number}_{field.name}_{k}": column
        for number, kind in enumerate(received)
        for field in fields(kind)
        for k, column in enumerate(np.atleast_2d(getattr(kind, field.name).T))
    }


def as_received(rows: pa.Table) -> tuple[Received, ...]:
    found: list[Received] = []
    while f"received_{len(found)}_total_0" in rows.column_names:
        parts = [matrix(rows, f"received_{len(found)}_{field.name}") for field in fields(Received)]
        found.append(Received(*(part[0] if len(part) == 1 else part.T for part in parts)))
    return tuple(found)


# ----------------------------------------------------------------------------------------------------------------------
# A first look at every shard of members, for what must be known of the whole before any member is read out.


@dataclass(frozen=True)
class Survey:
    """What must be known of the whole before any member is read out."""

    arms: int
    runs: int
    time_slices: int
    sampled: float  # the share of the producers that moderators are standardised on
    is_dated: bool  # the feedback has a time

    def __call__(self, shard: Shard) -> Tally:
        people = shard["people"]
        chosen = (people["chance"].to_numpy() < self.sampled) & (people["side"].to_numpy() == PRODUCER_SIDE)
        moderators = people.select(["degree", *numbered_columns(people, "tilts", "moderators")]).filter(chosen)
        tally: Tally = {"moderators": Sample(moderators)}
        if "pairs" not in shard:
            return tally
        pairs = Pairs.within(shard, range(self.time_slices), self.runs)
        return tally | {
            "logs": np.array([self._logs(shard, time_slice) for time_slice in range(self.time_slices)]),
            "delivered": Sample(self._delivered(shard, pairs.of_members(0, len(people)))),
            "to_left_out": self._to_left_out(shard, pairs),
        }

    def _logs(self, shard: Shard, time_slice: int) -> list[tuple[float, int]]:
        """Return, for each kind, the sum of log feedback over the pairs that have any, and their number."""
        ours = np.searchsorted(shard["pairs"]["member"].to_numpy(), len(shard["people"]))
        positive = [kind[kind > 0] for kind in pair_totals(shard, range(time_slice + 1))[:, :ours]]
        return [(np.log(kind).sum(), len(kind)) for kind in positive]

    def _delivered(self, shard: Shard, pairs: Pairs) -> pa.Table:
        """Split each compared producer's feedback, by whom it came from and by whether a run has the pair."""
        people = shard["people"]
        pairs = pairs[np.flatnonzero(people["is_compared"].to_numpy()[pairs.member])]
        cell, (is_known, in_first_run) = pairs.consumer_cell.copy(), np.zeros((2, len(pairs.pair)), bool)
        unforeseen = pairs.feedback[0].copy()
        if logged := shard.get("logged"):
            row = positions(pa.array(pairs.pair), logged["pair"])
            is_known = row >= 0
            row = row[is_known]
            cell[is_known] = logged["consumer_cell"].to_numpy()[row]
            in_first_run[is_known] = edge_tasks.is_in_run(logged, row, np.zeros(len(row), int))
            if self.is_dated:
                unforeseen[is_known] = _given_while_new(shard, logged)[row]
            else:
                unforeseen[is_known] *= logged["new_share"].to_numpy()[row]
        terms = delivered_terms(pairs.feedback[0], cell, is_known, unforeseen)
        terms |= unlogged_terms(pairs.feedback[0], pairs.consumer_cell, in_first_run, self.arms)
        member = pairs.member.astype(np.intp)
        sums = {name: sums_by(member, term, len(people)) for name, term in terms.items()}
        rows = with_columns(people.select(["key", "boosted", "unboosted", "base"]), **sums)
        return with_columns(rows, measured=is_measured(people["cell"].to_numpy())).filter(people["is_compared"])

    def _to_left_out(self, shard: Shard, pairs: Pairs) -> Floats:
        """Sum the feedback that went to producers who are in arms and are not analysed.

        What their own clusters gave them does not count.
        """
        cell, unit = places(shard, self.runs)
        counts = in_arm(cell)[pairs.member] & (unit[pairs.member] != pairs.consumer_unit)
        to_new, giver = ~are_analysed(shard)[pairs.member], pairs.consumer_unit & (BUCKETS - 1)
        return given_by_bucket(pairs.feedback[0] * counts, pairs.consumer_cell, giver, to_new, self.arms)


def _given_while_new(shard: Shard, logged: pa.Table) -> Floats:
    """Return each logged pair's feedback on the days when the run in force lacked it."""
    pair, run, amount = columns(shard["amounts"], "pair", "run", "feedback_0")
    row = positions(shard["pairs"]["pair"], logged["pair"])[pair]
    run, amount, row = run[row >= 0], amount[row >= 0], row[row >= 0]
    return sums_by(row, amount * ~edge_tasks.is_in_run(logged, row, run), len(logged))


def curve_feedback(shard: Shard, slices: range, runs: int, rates: list[float]) -> Tally:
    """Return the feedback on the pairs that are sampled for the feedback curves."""
    pairs, arm = Pairs.within(shard, slices, runs), arm_of(places(shard, runs)[0])
    pairs = pairs[edge_tasks.is_sampled(pairs.pair, arm[pairs.member], rates)]
    return {"feedback": Sample(pa.table({"pair": pairs.pair, "feedback": pairs.feedback[0]}))}
