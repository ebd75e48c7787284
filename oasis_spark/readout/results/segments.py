"""Which levels of the segments get no total effect, and why. The verdict never rests on a level."""

from dataclasses import replace

from oasis_spark.errors import quoted, some
from oasis_spark.notices import ACCEPTED, Notice, warn
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.inputs.traits import segment_names
from oasis_spark.stats.effects.enough import least_units
from oasis_spark.stats.effects.newcomers import SEGMENT
from oasis_spark.stats.segments.levels import SegmentEffect, SegmentSummary

Level = tuple[str, str]  # a segment, and one of its levels
Doubt = tuple[Notice, list[Level]]


def _levels(summaries: list[SegmentSummary]) -> list[Level]:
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
    if weak := [(each.segment, level.level) for each in summaries for level in each.levels if level.weak_instruments]:
        message = (
            f"There is no total effect for {some([' '.join(level) for level in weak], 5)}, because the boosts barely"
            " changed those producers' feedback."
        )
        doubts.append((warn("weak_segments", message), weak))
    if uneven := [each for each in summaries if not each.is_balanced]:
        message = (
            f"The groups differ in their shares of the levels of {quoted(each.segment for each in uneven)}, so there is"
            " no total effect within those levels."
        )
        doubts.append((warn("segment_imbalance", message), _levels(uneven)))
    given = inputs.traits.segments if inputs.traits else {}
    if experiment.pilot and (from_log := [name for name in segment_names(experiment.config) if name not in given]):
        message = (
            "producer_size is each producer's audience in the first run's log. The pilot was already running then, so"
            " the treatment may have moved producers from one size to another. The sizes get no total effect."
        )
        doubts.append(
            (warn("size_after_pilot", message), _levels([each for each in summaries if each.segment in from_log]))
        )
    return doubts


def doubts_warnings(doubts: list[Doubt], accept: list[str]) -> list[Notice]:
    return [replace(each, action=ACCEPTED) if levels and each.code in accept else each for each, levels in doubts]


def without_doubted(rows: list[SegmentEffect], doubts: list[Doubt], accept: list[str]) -> list[SegmentEffect]:
    """Return the rows, with none marked `headline` where a warning that is not accepted concerns its level."""
    doubted = {level for warning, levels in doubts if warning.code not in accept for level in levels}
    return [replace(row, headline=False) if (row.segment, row.level) in doubted else row for row in rows]
