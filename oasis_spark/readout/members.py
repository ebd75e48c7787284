"""Brings all that is known of a member to one shard, and gives it a row for each day that is read out.

After this no table is read again.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from operator import itemgetter
from typing import Any

import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.common.arrays import Ints
from oasis_spark.groups.cells import cell_count
from oasis_spark.notices import Notice
from oasis_spark.readout.experiment import Experiment, sample_chance
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.levels import NO_LEVEL, Segment
from oasis_spark.readout.member_tasks import (
    NEWCOMERS,
    PEOPLE,
    Attached,
    Point,
    Tabulating,
    as_members,
    route,
    settle,
    survey,
    table_name,
)
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import count_shards, no_rows, scan_numbers
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Contents, Shard, Tally
from oasis_spark.runtime.shards.tallies import TALLY
from oasis_spark.stats.estimators import DesignSums
from oasis_spark.stats.members import MemberRows, Members
from oasis_spark.stats.newcomers import NewcomerEncoder
from oasis_spark.stats.sums import SAMPLE_MEMBERS, Encoder, PlainPreview, Preview

# ----------------------------------------------------------------------------------------------------------------------
# Brings all that is known of a member to one shard. After this no table is read again.

_MEMBER_BYTES = 400  # of its row at one point, besides its responses


@dataclass(frozen=True)
class Attachments:
    """What a kind of design sends to the members' shards."""

    columns: list[Column] = field(default_factory=list)  # of numbers, worked out from each row of `Inputs.people`
    tables: list[Shards] = field(default_factory=list)  # whose rows are addressed to members, and not yet shuffled
    blank: Contents = field(default_factory=dict)  # any of those tables with no rows, for a shard that receives none
    size: int = 0  # of those tables, in bytes
    attach: Callable[[Contents, Contents], Contents] | None = None  # as in `member_tasks.settle`
    survey: Callable[[Shard], Tally] | None = None  # a first look at each finished shard


@dataclass(frozen=True)
class MemberShards:
    """The members, with their responses and whatever the kind of design has attached."""

    shards: Shards  # as `member_tasks` describes them
    count: int
    survey: Tally  # the number of people as "size", and the result of `Attachments.survey`


def _people_rows(
    people: DataFrame, segments: list[Segment], further: list[Column], experiment: Experiment
) -> DataFrame:
    member = F.col("member")
    return people.select(
        experiment.key(member).alias("key"),
        experiment.key(F.col("unit")).alias("unit"),
        *(F.col(name).cast("byte") for name in ("cell", "side")),
        sample_chance(member).alias("chance"),
        F.col("has_traits").isNotNull().alias("has_traits"),
        *(name for name in people.columns if name.startswith(("design_features_", "trait_"))),
        *(F.coalesce(each.level, F.lit(NO_LEVEL)).alias(f"level_{k}") for k, each in enumerate(segments)),
        *further,
    )


def gather(
    inputs: Inputs,
    people: DataFrame,
    segments: list[Segment],
    attachments: Attachments,
    least_shards: int,
    cache: Cache,
) -> MemberShards:
    """Send the people, their responses and the attachments to each member's shard, in one shuffle for each table."""
    responses, combining = inputs.by_member.parts, inputs.by_member.combining
    size = responses.size + attachments.size + inputs.population.size * (_MEMBER_BYTES + 8 * combining.width)
    count = max(count_shards(size), least_shards)
    rows = _people_rows(people, segments, attachments.columns, inputs.experiment)
    blank = route(no_rows(rows), "people") | responses.blank | attachments.blank
    others = [each.shuffle(count) for each in (responses.tables, *attachments.tables)]
    members = (
        scan_numbers(rows, partial(route, name="people"))
        .shuffle(count)
        .zip_with(*others)
        .map(partial(settle, blank=blank, combining=combining, attach=attachments.attach))
        .persist(cache)
    )
    return MemberShards(members, count, members.total(partial(survey, further=attachments.survey)))


# ----------------------------------------------------------------------------------------------------------------------
# For some days at once: a row for each member, left in its shard, and the counts and samples that the driver needs.


_RANKED_MEMBERS = 500_000  # at most, that a percentile is taken over


class DayView:
    """How a kind of design reads the members through one day. This one takes them as an ordinary A/B test does."""

    def as_members(self) -> Callable[[pa.Table], Members]:
        """Return the function with which a task turns rows of people into arrays."""
        return as_members

    def as_newcomers(self) -> Callable[[pa.Table], MemberRows]:
        return as_members

    def unsupported(self, arms: list[str]) -> tuple[list[str], list[Notice]]:
        """Name the estimators that the kind's own table cannot support, and give any warnings that say why."""
        return [], []

    def preview(self, sample: Any, arms: int) -> Preview:
        return PlainPreview(sample, arms)

    def newcomer_encoder(self, sample: Any, encoder: Encoder) -> NewcomerEncoder:
        return NewcomerEncoder(encoder.sides, cell_count(encoder.arms), encoder.values)

    def design_sums(self, who: int) -> DesignSums | None:
        """Return the kind's own sums for PEOPLE or for NEWCOMERS."""
        return None


class DayPass:
    """A kind of design's part in one pass over the members, for some days at once. This one has none."""

    def tables(self) -> list[Shards]:
        """Return any further tables for this pass. Their rows are addressed to members, and not yet shuffled."""
        return []

    def attach(self, number: int) -> Callable[[Shard, Ints, dict[int, pa.Table]], Attached] | None:
        """Return the task that attaches columns for one of the days, as in `member_tasks.Point`."""
        return None

    def views(self, shards: Shards, tallies: list[Tally]) -> list[DayView]:
        """Collect what those tasks left in the shards, for each day."""
        return [DayView() for _ in tallies]


@dataclass(frozen=True)
class Tabulated:
    """The members through one day."""

    inputs: Inputs
    shards: Shards  # while the cache lasts. They are shared with the other days
    count: int  # of those
    tables: dict[int, str]  # their names there, for PEOPLE and NEWCOMERS
    tally: Tally
    view: DayView


def tabulate(days: list[Inputs], members: MemberShards, own: DayPass, cache: Cache) -> list[Tabulated]:
    """Give each member a row for each of these days, in one pass. The rows stay in their shards."""
    experiment, config = days[0].experiment, days[0].experiment.config
    tabulating = Tabulating(
        points=[
            Point(day.time_slices, len(day.experiment.runs), own.attach(number)) for number, day in enumerate(days)
        ],
        combining=days[0].by_member.combining,
        shape=(2 if config.edges.bipartite else 1, cell_count(len(config.arms))),
        clustered=experiment.clustered,
        counts_newcomers=experiment.newcomers.are_counted,
        sampled=SAMPLE_MEMBERS / max(members.survey["size"], 1),
        ranked=sorted({metric.column for metric in days[0].responses.roles.percentiles}),
        ranked_share=_RANKED_MEMBERS / max(members.survey["size"], 1),
    )
    further = [each.shuffle(members.count) for each in own.tables()]
    shards = (members.shards.zip_with(*further) if further else members.shards).map(tabulating).persist(cache)
    tally = shards.select(TALLY).total(itemgetter(TALLY))
    tallies = [{name: value for (day, name), value in tally.items() if day == number} for number in range(len(days))]
    return [
        Tabulated(
            day, shards, members.count, {who: table_name(who, k) for who in (PEOPLE, NEWCOMERS)}, tallies[k], view
        )
        for k, (day, view) in enumerate(zip(days, own.views(shards, tallies), strict=True))
    ]
