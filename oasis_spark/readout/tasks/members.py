"""A row for each member at each point, from the tables of its home."""

import operator
from collections import defaultdict
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.groups.cells import cell_count, in_arm
from oasis_spark.readout.tasks import counting, feedback_pairs, settling
from oasis_spark.readout.tasks.feedback_pairs import Pairs
from oasis_spark.readout.tasks.points import Point
from oasis_spark.readout.tasks.responses import Combining
from oasis_spark.readout.tasks.rows import numbered_columns
from oasis_spark.runtime.batches import matrix, with_columns
from oasis_spark.runtime.shards.packing import Contents, Shard, Tally
from oasis_spark.runtime.shards.tallies import TALLY, Key, Sample
from oasis_spark.stats.effects.newcomers import newcomers_moderators
from oasis_spark.stats.sums.consumers import ConsumerSums, Crossings
from oasis_spark.stats.sums.members import PRODUCER_SIDE

PEOPLE, NEWCOMERS = 0, 1
_KEPT = ("bucket", "side", "cell", "chance", "jitter", "degree", "direction", "is_row")
_KEPT_BY_NUMBER = ("graph_features", "tilts", "moderators", "level", "value", "covariate", "least", "trait")


def table_name(who: int, point: int) -> str:
    return f"{'newcomers' if who == NEWCOMERS else 'people'} at {point}"


def consumers_name(point: int) -> str:
    return f"consumers at {point}"


@dataclass(frozen=True)
class Tabulating:
    """Gives each point's tables, a tally by point and name, and the consumers' sums for each point.

    A home usually has whole buckets of producers. If not, the last are still `Crossings`, which a shuffle must merge.
    """

    points: list[Point]
    combining: Combining
    sides: int
    clustered: bool
    counts_newcomers: bool
    by_level: bool
    has_whole_buckets: bool
    sampled: float  # the share of the people that goes to the driver

    def __call__(self, shard: Shard) -> Contents:
        found: Contents = {TALLY: {}}
        for number, point in enumerate(self.points):
            tables, tally, crossings = self._at(shard, point, shard.get(f"edge sums {number}"))
            found |= {table_name(who, number): table for who, table in tables.items()}
            found[TALLY] |= {(number, name): value for name, value in tally.items()}
            keyed: dict[Key, Crossings] = {(number, who): each for who, each in crossings.items()}
            found[consumers_name(number)] = consumers_sums(keyed) if self.has_whole_buckets else keyed
            del crossings, keyed  # before the next point's are made
        return found

    def _at(
        self, shard: Shard, point: Point, edge_sums: pa.Table | None
    ) -> tuple[dict[int, pa.Table], Tally, dict[int, Crossings]]:
        people, parts, observed = shard["people"], shard["responses"], point.model.observed
        size, (cell, unit) = len(people), settling.places(shard, point.runs)
        totals = self.combining.totals(parts, parts["member"].to_numpy(), len(cell), point.stretch)
        totals["feedback_rows"], pairs = np.zeros(len(cell), int), None
        if "pairs" in shard:
            pairs = Pairs.through(shard, point.stretch, point.runs)
            totals |= feedback_pairs.sum_feedback(pairs, cell, point.sums)
            totals["feedback_rows"] = feedback_pairs.rows_by_member(shard, point.stretch, len(cell))

        own: dict[str, Any] = {name: people[name].to_numpy() for name in people.column_names}
        own |= {name: values[:size] for name, values in totals.items()}
        own |= settling.sums_for(people, edge_sums, [name for name in point.sums.names if name not in own])
        own["jitter"] = own["jitter"] * point.jittered
        tally = counting.count(own, (self.sides, cell_count(len(point.model.curves))), self.combining, self.clustered)
        numbered = [name for name in own if name.rpartition("_")[0] in _KEPT_BY_NUMBER]
        rows = pa.table({name: own[name] for name in (*_KEPT, *point.sums.names, *numbered)})
        tables, crossings = {PEOPLE: rows}, {}
        if pairs and observed:
            g = observed.moderation(own["degree"], matrix(people, "tilts").T, matrix(people, "moderators").T)
            weighed = people if self.by_level else people.drop_columns(numbered_columns(people, "level"))
            received, crossings[PEOPLE] = feedback_pairs.weigh(pairs, 0, weighed, g, observed)
            tables[PEOPLE] = with_columns(rows, **received)
        tally["sample"] = Sample(tables[PEOPLE].filter(own["chance"] < self.sampled))
        if not self.counts_newcomers:
            return tables, tally, crossings

        # A newcomer is seen if it has a row of responses, or feedback that is weighed.
        values = {name: each[size:] for name, each in totals.items() if name.rpartition("_")[0] in ("value", "rows")}
        placed = {"cell": cell[size:], "unit": unit[size:], "bucket": unit[size:] % BUCKETS}
        rows, is_seen = with_columns(shard["newcomers"], **placed, **values), totals["is_row"] > 0
        counts = in_arm(cell) & settling.are_analysed(shard)
        if pairs and observed:
            pairs = pairs[np.flatnonzero(counts[pairs.member])]
            g = newcomers_moderators(matrix(rows, "moderators").T, observed.moderation)
            received, crossings[NEWCOMERS] = feedback_pairs.weigh(pairs, size, rows, g, observed)
            rows, is_seen[pairs.member] = with_columns(rows, **received), True
        tables[NEWCOMERS] = rows = rows.filter((is_seen & counts)[size:])
        tally["newcomers"] = np.array([len(rows), np.sum(rows["side"].to_numpy() == PRODUCER_SIDE)])
        tally["newcomers_rows"] = matrix(rows, "rows").sum(axis=1)
        return tables, tally, crossings


def all_points(shard: Shard) -> dict[Key, Any]:
    """Return the consumers' sums or crossings, from a shard that holds nothing else."""
    return {key: value for point in shard.values() for key, value in point.items()}


def crossings_by_producers(shard: Shard, groups: int) -> dict[Key, Crossings]:
    """Cut up so that the pieces of a key hold all of some buckets of producers."""
    return {
        (*key, group): piece
        for key, crossings in all_points(shard).items()
        for group, piece in crossings.split(groups).items()
    }


def consumers_sums(found: dict[Key, Crossings]) -> dict[Key, ConsumerSums]:
    """By point, by whose feedback it is, and by level."""
    pieces = defaultdict(list)
    for (point, who, *_), crossings in found.items():
        for level, sums in crossings.by_level().items():
            pieces[point, who, level].append(sums)
    return {key: added(parts) for key, parts in pieces.items()}


def added(pieces: list[Any]) -> Any:
    return reduce(operator.add, pieces)
