"""A first look at every home, for what must be known of the whole before any member is read out."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import BUCKETS, Floats
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import arm_of, in_arm, is_measured
from oasis_spark.readout.tasks import edges, feedback_pairs
from oasis_spark.readout.tasks.feedback_pairs import Pairs
from oasis_spark.readout.tasks.rows import numbered_columns
from oasis_spark.readout.tasks.settling import are_analysed, places
from oasis_spark.runtime.batches import columns, positions, with_columns
from oasis_spark.runtime.shards.packing import Shard, Tally
from oasis_spark.runtime.shards.tallies import Sample
from oasis_spark.stats.exposure.delivery import delivered_terms, given_by_bucket, unlogged_terms
from oasis_spark.stats.sums.members import PRODUCER_SIDE


@dataclass(frozen=True)
class Survey:
    """What must be known of the whole before any member is read out."""

    arms: int
    runs: int
    stretches: int
    sampled: float  # the share of the producers that moderators are standardised on
    is_dated: bool  # the feedback has a time

    def __call__(self, shard: Shard) -> Tally:
        people = shard["people"]
        chosen = (people["chance"].to_numpy() < self.sampled) & (people["side"].to_numpy() == PRODUCER_SIDE)
        moderators = people.select(["degree", *numbered_columns(people, "tilts", "moderators")]).filter(chosen)
        tally: Tally = {"size": len(people), "moderators": Sample(moderators)}
        if "pairs" not in shard:
            return tally
        pairs = Pairs.through(shard, self.stretches - 1, self.runs)
        return tally | {
            "logs": np.array([self._logs(shard, stretch) for stretch in range(self.stretches)]),
            "delivered": Sample(self._delivered(shard, pairs.of_members(0, len(people)))),
            "to_left_out": self._to_left_out(shard, pairs),
        }

    def _logs(self, shard: Shard, stretch: int) -> list[tuple[float, int]]:
        """For each kind, over the people's pairs that have any: the sum of log feedback, and their number."""
        ours = np.searchsorted(shard["pairs"]["member"].to_numpy(), len(shard["people"]))
        positive = [kind[kind > 0] for kind in feedback_pairs.pair_totals(shard, stretch)[:, :ours]]
        return [(np.log(kind).sum(), len(kind)) for kind in positive]

    def _delivered(self, shard: Shard, pairs: Pairs) -> pa.Table:
        """For each producer that is compared, its feedback by whom it came from and by whether a run has the pair."""
        people = shard["people"]
        pairs = pairs[np.flatnonzero(people["is_compared"].to_numpy()[pairs.member])]
        cell, (is_known, in_first_run) = pairs.consumer_cell.copy(), np.zeros((2, len(pairs.pair)), bool)
        unforeseen = pairs.feedback[0].copy()
        if logged := shard.get("logged"):
            row = positions(pa.array(pairs.pair), logged["pair"])
            is_known = row >= 0
            row = row[is_known]
            cell[is_known] = logged["consumer_cell"].to_numpy()[row]
            in_first_run[is_known] = edges.is_in_run(logged, row, np.zeros(len(row), int))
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
        """Over the producers in arms, without what their own clusters gave them."""
        cell, unit = places(shard, self.runs)
        counts = in_arm(cell)[pairs.member] & (unit[pairs.member] != pairs.consumer_unit)
        to_new, giver = ~are_analysed(shard)[pairs.member], pairs.consumer_unit & (BUCKETS - 1)
        return given_by_bucket(pairs.feedback[0] * counts, pairs.consumer_cell, giver, to_new, self.arms)


def _given_while_new(shard: Shard, logged: pa.Table) -> Floats:
    """Return each logged pair's feedback on the days when the run in force lacked it."""
    pair, run, amount = columns(shard["amounts"], "pair", "run", "feedback_0")
    row = positions(shard["pairs"]["pair"], logged["pair"])[pair]
    run, amount, row = run[row >= 0], amount[row >= 0], row[row >= 0]
    return sums_by(row, amount * ~edges.is_in_run(logged, row, run), len(logged))


def curve_feedback(shard: Shard, stretch: int, runs: int, rates: list[float]) -> Tally:
    """The feedback on the pairs that `edges.curve_sample` takes."""
    pairs, arm = Pairs.through(shard, stretch, runs), arm_of(places(shard, runs)[0])
    pairs = pairs[edges.is_sampled(pairs.pair, arm[pairs.member], rates)]
    return {"feedback": Sample(pa.table({"pair": pairs.pair, "feedback": pairs.feedback[0]}))}
