"""What placement adds to a readout: the share of requests that were merged, and what its checks need.

It reads no edges.
"""

import datetime as dt
from dataclasses import dataclass
from functools import partial
from typing import cast

from pyspark.sql import functions as F

from oasis_spark.errors import some
from oasis_spark.groups.cells import cell_shares
from oasis_spark.groups.columns import SIDES, member_text
from oasis_spark.notices import warn
from oasis_spark.placement.check import Replayed
from oasis_spark.placement.estimator import Reach
from oasis_spark.placement.feedback_tasks import FeedbackSums, Summer
from oasis_spark.placement.manifest import DEGREES, PlacementManifest
from oasis_spark.placement.report import PlacementDiagnostics
from oasis_spark.placement.review import PlacementSubject
from oasis_spark.readout.accounts import Owned
from oasis_spark.readout.analysis import Analysis
from oasis_spark.readout.days import InPeriod, RowCounter
from oasis_spark.readout.experiment import Experiment, Published, with_place
from oasis_spark.readout.feedback import FeedbackRows, read_feedback
from oasis_spark.readout.inputs import Inputs, Sources
from oasis_spark.readout.members import DayPass, DayView, MemberShards
from oasis_spark.readout.plugin import Plugin
from oasis_spark.readout.population import Recorded
from oasis_spark.readout.segments import Doubt
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import Scanned, count_shards
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.stats.checks import Subject
from oasis_spark.stats.segments import SegmentSummary


@dataclass(frozen=True)
class PlacementView(DayView):
    reach: Reach

    def design_sums(self, who: int) -> Reach:
        return self.reach


@dataclass(frozen=True)
class PlacementPass(DayPass):
    reaches: list[Reach]  # for each day

    def views(self, shards: Shards, tallies: list[Tally]) -> list[DayView]:
        return [PlacementView(reach) for reach in self.reaches]


def _pool_share(experiment: Experiment) -> float:
    """Return the pool's share of the consumers, over the days of all the runs."""
    shares = [cast(PlacementManifest, run.manifest).pool_share for run in experiment.runs]
    return sum(share * weight for share, weight in zip(shares, experiment.weights, strict=True))


class PlacementPlugin(Plugin):
    diagnostics = PlacementDiagnostics
    takes_feedback = True

    def __init__(self, published: Published, sources: Sources) -> None:
        super().__init__(published, sources)
        self._published, self._sources = published, sources
        self._rows: FeedbackRows | None = None
        self._feedback: FeedbackSums | None = None
        self._replayed = cast(Replayed | None, sources.served)
        self._counts: dict[str, int] = {}

    def recorded(self, experiment: Experiment) -> Recorded:
        has_degrees = cast(PlacementManifest, experiment.origin.manifest).counts.edges is not None
        return Recorded(DEGREES, DEGREES[0]) if has_degrees else Recorded()

    def open_pairs(self, counter: RowCounter, responses: InPeriod | None) -> Owned | None:
        if self._sources.feedback is None:
            return None
        self._rows = read_feedback(self._published.spark, self._sources.feedback, counter, responses)
        return self._rows.owned

    def sum_pairs(self, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> None:
        if self._rows is None:
            return
        rows, summer = self._rows.rows, Summer(cell_shares(experiment.config), _pool_share(experiment))
        for side, prefix in zip(SIDES, ("", "consumer_"), strict=True):
            rows = with_place(rows, member_text(experiment.config, F.col(side), side), prefix, experiment)
            if f"{prefix}unit" not in rows.columns:
                rows = rows.withColumn(f"{prefix}unit", F.col(f"{prefix}key"))
        used = F.col("is_row") & ~F.col("fault")
        scanned = Scanned.of(rows.withColumn("used", used).drop(*SIDES), summer.scan, cache)
        tally = scanned.tally
        self._rows.require_sound(tally["is_row"], tally["fault"])
        self._counts = {"feedback_rows_read": tally["is_row"], "feedback_lines_skipped": tally["skipped"]}
        if tally["is_row"]:
            producers = scanned.tables.shuffle(count_shards(scanned.size))
            signs = producers.total(partial(summer.sum_signs, blank=scanned.blank))["signs"]
            self._feedback = FeedbackSums(tally["from_pool"], tally["given"], signs)

    def _reach(self, inputs: Inputs) -> Reach:
        """Return the share merged on these days. Where the log has too few of their requests, all days stand in."""
        share, requests = _pool_share(inputs.experiment), None
        if self._replayed:
            requests = self._replayed.requests(inputs.days)
            requests = requests if requests.shows_the_merge else self._replayed.requests(inputs.experiment.days)
        if requests is None or not requests.shows_the_merge:
            return Reach(share)
        share *= 1 - requests.unlisted / requests.total
        fallback, error = requests.fallback
        return Reach(share * (1 - fallback), share * error)

    def day_pass(self, days: list[Inputs], members: MemberShards) -> DayPass:
        return PlacementPass([self._reach(day) for day in days])

    def segment_doubts(self, summaries: list[SegmentSummary], inputs: Inputs) -> list[Doubt]:
        thin = [(each.segment, level.level) for each in summaries for level in each.levels if level.weak_instruments]
        message = f"There is no total effect for {some([' '.join(level) for level in thin], 5)}."
        return [(warn("few_shadows_in_segment", message), thin)] if thin else []

    def subject(self, subject: Subject, analysis: Analysis) -> Subject:
        inputs, replayed = analysis.prepared.members.inputs, self._replayed
        experiment, config = inputs.experiment, inputs.experiment.config
        # With given groups, `with_place` takes everyone outside the arms for the pool.
        counted_as_pool = 1 - config.boundaries[-1] if experiment.first.assignment.table else config.pool_width
        has_other_days = bool(experiment.part and inputs.pairs and not inputs.pairs.period.is_dated)
        return PlacementSubject(
            **vars(subject),
            requests=replayed.requests(inputs.days) if replayed else None,
            mistakes=replayed.mistakes(inputs.days) if replayed else [],
            feedback=self._feedback,
            kinds=config.feedback.kinds or ["rows"],
            merged_share=None if has_other_days else self._reach(inputs).share / counted_as_pool,
        )

    def counts(self) -> dict[str, int]:
        return self._counts
