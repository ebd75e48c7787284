"""Each level of each segment, read out by the task that holds its members."""

import pickle
from functools import partial

from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from oasis_spark.readout.inputs.levels import NO_LEVEL, Segment
from oasis_spark.readout.reduce.analysis import Analysis, Prepared
from oasis_spark.readout.tasks.summing import read_out_levels
from oasis_spark.stats.effects.newcomers import NEW, OTHERS, SEGMENT
from oasis_spark.stats.segments.levels import LevelReadout, Whole, level_readout
from oasis_spark.stats.sums.by_bucket import member_counts

_LEVELS_IN_A_TASK = 8  # of small ones, since a task costs more than they do
_TASK_MEMBERS = 100_000


def read_out_segments(
    day: Prepared, segments: list[Segment], whole: Whole, most_tasks: int
) -> dict[str, dict[str, LevelReadout]]:
    """A level's sums are as large as the whole's, and stay in its task."""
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
        .mapInArrow(partial(read_out_levels, whole=whole), "level int, readout binary")
    )
    readouts = {level: pickle.loads(readout) for level, readout in found.collect()}
    return {
        segment.name: {name: readouts[k] for k, name in enumerate(segment.levels, segment.first) if k in readouts}
        for segment in segments
    }


def newcomer_levels(analysis: Analysis) -> dict[str, dict[str, LevelReadout]]:
    """The newcomers and the others, as the two levels of one more segment. It is absent unless both are counted."""
    if not analysis.newcomers:
        return {}
    counts = {NEW: analysis.newcomers.counts, OTHERS: member_counts(analysis.sums.cross)}
    parts = analysis.readout.parts
    return {
        SEGMENT: {name: level_readout(parts[name], counts[name].sum(axis=1), analysis.prepared.spec) for name in counts}
    }
