"""What executors attach to each shard of members: its producers' sums over their edges, and their feedback.

A shard gains these tables:

    pairs, amounts   the feedback. See `feedback_tasks.arrange_feedback`
    logged           the design's pairs, for the producers whose feedback is compared with it
"""

from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from oasis_spark.boosts.readout import feedback_tasks
from oasis_spark.boosts.readout.edge_tasks import FeedbackDay
from oasis_spark.boosts.readout.feedback_tasks import Pairs, as_received
from oasis_spark.boosts.stats.consumers import ConsumerSums, Crossings
from oasis_spark.boosts.stats.dose import newcomers_moderators
from oasis_spark.boosts.stats.members import BoostedMembers, NewcomerRows, declared
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import sums_by
from oasis_spark.groups.cells import cell_count, in_arm
from oasis_spark.readout.member_tasks import (
    NEWCOMERS,
    PEOPLE,
    Attached,
    ByGroup,
    added,
    are_analysed,
    as_members,
    column_array,
    member_keys,
    numbered_columns,
)
from oasis_spark.runtime.batches import look_up, matrix, positions, with_columns
from oasis_spark.runtime.shards.packing import Contents, Shard, Tally
from oasis_spark.runtime.shards.tallies import Key


def sums_for(people: pa.Table, parts: pa.Table | None, names: list[str]) -> dict[str, Floats]:
    """Add up those columns of the parts, for each of the people."""
    if parts is None:
        return {name: np.zeros(len(people)) for name in names}
    slot = positions(parts["key"], people["key"]).astype(np.intp) + 1  # 0 for anyone else
    return {name: sums_by(slot, parts[name].to_numpy(), len(people) + 1)[1:] for name in names}


def attach_tables(arrived: Contents, settled: Contents, tilts: int) -> Contents:
    """Give the people their tilts and the newcomers any moderators, and arrange the feedback by producer."""
    people, newcomers, has_feedback = settled["people"], settled["newcomers"], "feedback" in arrived
    names = [*(f"tilts_{k}" for k in range(tilts)), *(["boosted", "unboosted", "base"] if has_feedback else [])]
    sums = sums_for(people, arrived.get("described"), ["first_edges", *names])
    with np.errstate(invalid="ignore"):
        sums |= {f"tilts_{k}": sums[f"tilts_{k}"] / sums["first_edges"] for k in range(tilts)}
    moderators = numbered_columns(people, "moderators")
    known = look_up(newcomers["key"], arrived.get("traits", people.select(["key", *moderators]).slice(0, 0)), "key")
    found = {
        "people": with_columns(people, **{name: sums[name] for name in names}),
        "newcomers": with_columns(newcomers, **{name: known[name].fill_null(np.nan) for name in moderators}),
    }
    if has_feedback:
        found |= feedback_tasks.arrange(arrived["feedback"], member_keys(settled))
    return found | ({"logged": arrived["logged"]} if "logged" in arrived else {})


@dataclass(frozen=True)
class AttachDay:
    """Gives a shard's members what they got as producers through one day, and keeps the consumers' sums for that day.

    A shard usually has whole buckets of producers. If not, what it keeps are `Crossings`, which a shuffle must merge.
    """

    number: int  # among the days that share this pass
    day: FeedbackDay
    sides: int
    by_level: bool  # the consumers' sums are wanted within each level of the segments too
    has_whole_buckets: bool

    def __call__(self, shard: Shard, cell: Ints, tables: dict[int, pa.Table]) -> Attached:
        day, people, observed = self.day, shard["people"], self.day.model.observed
        pairs = Pairs.within(shard, day.slices, day.runs) if "pairs" in shard else None
        columns: dict[int, dict[str, Any]] = {PEOPLE: self._producer_columns(shard, pairs, cell)}
        tally, seen, crossings = self._count(shard, columns[PEOPLE]), None, {}
        if pairs and observed:
            g = observed.moderation(
                people["degree"].to_numpy(), matrix(people, "tilts").T, matrix(people, "moderators").T
            )
            weighed = people if self.by_level else people.drop_columns(numbered_columns(people, "level"))
            received, crossings[PEOPLE] = feedback_tasks.weigh(pairs, 0, weighed, g, observed)
            columns[PEOPLE] |= received
        if pairs and observed and NEWCOMERS in tables:
            pairs = pairs[np.flatnonzero((in_arm(cell) & are_analysed(shard))[pairs.member])]
            g, seen = newcomers_moderators(matrix(tables[NEWCOMERS], "moderators").T, observed.moderation), pairs.member
            columns[NEWCOMERS], crossings[NEWCOMERS] = feedback_tasks.weigh(
                pairs, len(people), tables[NEWCOMERS], g, observed
            )
        keyed: dict[Key, Crossings] = {(self.number, who): each for who, each in crossings.items()}
        kept = consumers_sums(keyed) if self.has_whole_buckets else keyed
        return Attached(columns, seen, tally, {consumers_name(self.number): kept})

    def _producer_columns(self, shard: Shard, pairs: Pairs | None, cell: Ints) -> dict[str, Any]:
        people, sums = shard["people"], self.day.sums
        of_feedback = feedback_tasks.sum_feedback(pairs, cell, sums) if pairs else {}
        own: dict[str, Any] = {name: values[: len(people)] for name, values in of_feedback.items()}
        own |= sums_for(people, shard.get(f"edge sums {self.number}"), [name for name in sums.names if name not in own])
        own |= {
            name: people[name] for name in ("degree", "direction", *numbered_columns(people, "tilts", "moderators"))
        }
        return own | {"jitter": people["jitter"].to_numpy() * self.day.jittered}

    def _count(self, shard: Shard, own: dict[str, Any]) -> Tally:
        """Count the people who have edges and feedback, and find the range of their exposures."""
        people, has_edges = shard["people"], own["children"] > 0
        rows = np.zeros(len(people), int)
        if "pairs" in shard:
            rows = feedback_tasks.rows_by_member(shard, self.day.slices, len(people) + len(shard["newcomers"]))[
                : len(people)
            ]
        shape = self.sides, cell_count(len(self.day.model.curves))
        groups, exposure = (
            ByGroup(people["side"].to_numpy(), people["cell"].to_numpy(), shape),
            np.where(has_edges, own["exposure"], np.nan),
        )
        return {
            "with_edges": groups.total(has_edges),
            "with_feedback": groups.total(rows > 0),
            "feedback_rows": groups.total(rows),
            "low": groups.least(exposure),
            "high": groups.greatest(exposure),
        }


def consumers_name(point: int) -> str:
    return f"consumers at {point}"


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
    """Collect the consumers' sums by day, by whose feedback it is, and by level."""
    pieces = defaultdict(list)
    for (point, who, *_), crossings in found.items():
        for level, sums in crossings.by_level().items():
            pieces[point, who, level].append(sums)
    return {key: added(parts) for key, parts in pieces.items()}


def as_boosted_members(rows: pa.Table) -> BoostedMembers:
    sums = declared(dict(zip(rows.column_names, rows.columns, strict=True)))
    single = ("direction", "jitter", "exposure", "children", "arm_children", "degree")
    return BoostedMembers(
        **vars(as_members(rows)) | {name: column_array(rows, name) for name in single},
        sums={name: np.asarray(column) for name, column in sums.items()},
        tilts=matrix(rows, "tilts").T,
        moderators=matrix(rows, "moderators").T,
        received=as_received(rows),
    )


def as_newcomers(rows: pa.Table) -> NewcomerRows:
    bucket, side, cell = (column_array(rows, name) for name in ("bucket", "side", "cell"))
    return NewcomerRows(bucket, side, cell, matrix(rows, "values").T, matrix(rows, "moderators").T, as_received(rows))
