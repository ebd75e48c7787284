"""The effects within each level of each segment, and which of them can be trusted."""

import pickle
from collections import defaultdict
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from oasis_spark.common import progress
from oasis_spark.errors import quoted, some
from oasis_spark.notices import ACCEPTED, Notice, warn
from oasis_spark.readout.analysis import Analysis, Prepared
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.levels import NO_LEVEL, Segment
from oasis_spark.readout.member_tasks import count_capped, read_out_levels
from oasis_spark.readout.results import Cap, CappedInArm
from oasis_spark.stats.newcomers import NEW, OTHERS, SEGMENT
from oasis_spark.stats.segments import LevelReadout, SegmentEffect, SegmentSummary, Whole, compare_levels, level_readout
from oasis_spark.stats.specification import EVERYONE, least_units
from oasis_spark.stats.sums import member_counts

# ----------------------------------------------------------------------------------------------------------------------
# Each level of each segment, read out by the task that holds its members.

_LEVELS_IN_A_TASK = 8  # of small ones, since a task costs more than they do
_TASK_MEMBERS = 100_000


def read_out_segments(
    day: Prepared, segments: list[Segment], whole: Whole, most_tasks: int
) -> dict[str, dict[str, LevelReadout]]:
    """Read out each level of each segment. A level's sums are as large as the whole's, and stay in its task."""
    levels, members = sum(len(segment.levels) for segment in segments), int(day.census.members.sum())
    parts = min(levels, most_tasks, 1 + max(levels // _LEVELS_IN_A_TASK, members * len(segments) // _TASK_MEMBERS))
    schema = from_arrow_schema(day.rows.finished(day.members.tally["sample"].rows.slice(0, 0)).schema)
    rows = day.members.shards.frame(day.rows, {field.name: field.dataType for field in schema})
    names = [f"level_{k}" for k in range(len(segments))]
    by_level = rows.select("*", F.explode(F.array(*names)).alias("level")).drop(*names, "chance")
    found = (
        by_level.where(F.col("level") != NO_LEVEL)
        .repartition(parts, "level")
        .sortWithinPartitions("level")
        .mapInArrow(partial(read_out_levels, rows=day.rows, whole=whole), "level int, readout binary")
    )
    readouts = {level: pickle.loads(readout) for level, readout in found.collect()}
    return {
        segment.name: {name: readouts[k] for k, name in enumerate(segment.levels, segment.first) if k in readouts}
        for segment in segments
    }


def newcomer_levels(analysis: Analysis) -> dict[str, dict[str, LevelReadout]]:
    """Read out the newcomers and the others, as the two levels of one more segment.

    It is absent unless both are counted.
    """
    if not analysis.newcomers:
        return {}
    counts = {NEW: analysis.newcomers.counts, OTHERS: member_counts(analysis.sums.cross)}
    parts = analysis.readout.parts
    spec, has_steps = analysis.prepared.spec, analysis.prepared.members.inputs.experiment.has_steps
    return {SEGMENT: {name: level_readout(parts[name], counts[name].sum(axis=1), spec, has_steps) for name in counts}}


class BySegment(NamedTuple):
    levels: dict[str, dict[str, LevelReadout]]  # by segment and level
    whole: Whole

    def compared(self) -> tuple[list[SegmentEffect] | None, list[SegmentSummary]]:
        """Return the rows of segments.csv, or None if there is no segment, and a summary of each segment."""
        return compare_levels(self.levels, self.whole) if self.levels else (None, [])


def effects_by_segment(latest: Analysis, segments: list[Segment], budget: Budget) -> BySegment:
    day, levels = latest.prepared, newcomer_levels(latest)
    has_steps = day.members.inputs.experiment.has_steps
    whole = Whole(latest.encoder, day.spec, latest.sums.buckets, day.design_sums, day.estimators, has_steps)
    if segments:
        progress.stage("Reading out the segments")
        levels = read_out_segments(day, segments, whole, budget.level_tasks) | levels
    return BySegment(levels, whole)


# ----------------------------------------------------------------------------------------------------------------------
# Which levels of the segments get no total effect, and why. The verdict never rests on a level.

Level = tuple[str, str]  # a segment, and one of its levels
Doubt = tuple[Notice, list[Level]]


def levels_of(summaries: list[SegmentSummary]) -> list[Level]:
    return [(each.segment, level.level) for each in summaries for level in each.levels]


def segment_doubts(summaries: list[SegmentSummary], inputs: Inputs) -> list[Doubt]:
    """Return each warning, with the levels that it leaves without a total effect."""
    experiment, summaries = inputs.experiment, [each for each in summaries if each.segment != SEGMENT]
    doubts: list[Doubt] = []
    if whole := [each.segment for each in summaries if sum(level.read_out for level in each.levels) < 2]:
        message = (
            f"Nothing can be compared within {quoted(whole)}: fewer than two levels have"
            f" {least_units(experiment.clustered)} measured {'clusters' if experiment.clustered else 'members'} in"
            " every arm."
        )
        doubts.append((warn("segment_not_split", message), []))
    if uneven := [each for each in summaries if not each.is_balanced]:
        message = (
            f"The groups differ in their shares of the levels of {quoted(each.segment for each in uneven)}, so there is"
            " no total effect within those levels."
        )
        doubts.append((warn("segment_imbalance", message), levels_of(uneven)))
    return doubts


def doubts_warnings(doubts: list[Doubt], accept: list[str]) -> list[Notice]:
    return [replace(each, action=ACCEPTED) if levels and each.code in accept else each for each, levels in doubts]


def without_doubted(rows: list[SegmentEffect], doubts: list[Doubt], accept: list[str]) -> list[SegmentEffect]:
    """Return the rows, with none marked `headline` where a warning that is not accepted concerns its level."""
    doubted = {level for warning, levels in doubts if warning.code not in accept for level in levels}
    return [replace(row, headline=False) if (row.segment, row.level) in doubted else row for row in rows]


# ----------------------------------------------------------------------------------------------------------------------
# What `estimate.winsorize` removed, from each arm and from each level of a segment.

_FLATTENED = 0.2  # of a level's values other than 0, where that is also over twice the share among all members
_LEAST_CAPPED = 5  # members


def measure_caps(analysis: Analysis, names: list[str], segments: list[Segment]) -> tuple[list[Cap], list[Doubt]]:
    """Measure what each cap cut off.

    `names` are those of the columns of values. A column that was not capped has no `Cap`.
    """
    scale, arms = analysis.encoder.values, analysis.prepared.spec.arms
    capped = [k for k in range(len(names)) if np.isfinite(scale.high[k])]
    if not capped:
        return [], []
    prepared = analysis.prepared
    tables = [prepared.rows, *([prepared.counted.rows] if prepared.counted else [])]
    task = partial(
        count_capped, tables=tables, scale=scale, has_values=prepared.spec.has_values, capped=capped, arms=len(arms)
    )
    by_level = defaultdict(lambda: np.zeros((len(arms), len(capped), 6)), prepared.members.shards.total(task))

    caps = []
    for place, k in enumerate(capped):
        by_arm = {
            arm: CappedInArm(members=members, raised=raised, lowered=lowered, added=added, removed=removed)
            for arm, (members, _, raised, lowered, added, removed) in zip(
                arms, by_level[EVERYONE][:, place], strict=True
            )
        }
        caps.append(Cap(column=names[k], low=scale.low[k], high=scale.high[k], arms=by_arm))

    def share_capped(level: int) -> np.ndarray:
        _, values, raised, lowered = by_level[level].sum(axis=0).T[:4]
        return np.where(raised + lowered >= _LEAST_CAPPED, (raised + lowered) / np.maximum(values, 1), 0.0)

    flattened = {
        (segment.name, name): f'{share:.0%} of the values of "{names[k]}" in {segment.name} "{name}"'
        for segment in segments
        for level, name in enumerate(segment.levels, segment.first)
        for k, share, overall in zip(capped, share_capped(level), share_capped(EVERYONE), strict=True)
        if share > max(_FLATTENED, 2 * overall)
    }
    listed = some(list(flattened.values()), 5)
    message = f"The cap of estimate.winsorize cuts {listed}, and so hides much of any effect there."
    return caps, [(warn("cap_flattens_level", message), list(flattened))] if flattened else []
