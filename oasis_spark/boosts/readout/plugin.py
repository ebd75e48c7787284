"""What boosts add to each step of a readout. `readout.plugin.Plugin` says when each is taken."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np
import pyarrow as pa
from pyspark.sql import Column
from pyspark.sql import functions as F

from oasis_spark.boosts.check import ServedBoosts
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.readout import edge_tasks
from oasis_spark.boosts.readout.budget import BoostBudget, FeedbackShape
from oasis_spark.boosts.readout.edge_tasks import FeedbackDay
from oasis_spark.boosts.readout.edges import design_facts, direction, is_compared, read_run_edges
from oasis_spark.boosts.readout.feedback import Feedback, total_feedback
from oasis_spark.boosts.readout.feedback_tasks import Survey
from oasis_spark.boosts.readout.member_tasks import (
    AttachDay,
    all_points,
    as_boosted_members,
    as_newcomers,
    attach_tables,
    consumers_name,
    consumers_sums,
    crossings_by_producers,
)
from oasis_spark.boosts.readout.model import (
    Moderators,
    choose_moderators,
    compare_with_design,
    earlier_model,
    model_feedback,
    sampled_share,
)
from oasis_spark.boosts.report.readout import BoostDiagnostics
from oasis_spark.boosts.stats.consumers import Consumers, ConsumerSums, Crossings
from oasis_spark.boosts.stats.delivery import Delivery
from oasis_spark.boosts.stats.dose import Dose, ShiftEncoder
from oasis_spark.boosts.stats.members import (
    BoostedMembers,
    BoostPreview,
    ExposureRange,
    FeedbackModel,
    NewcomerRows,
    Observed,
    ProducerSums,
)
from oasis_spark.boosts.stats.subject import BoostNames, BoostSubject
from oasis_spark.common.arrays import BUCKETS, Floats
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.errors import some
from oasis_spark.groups.cells import MEASURED, is_measured, ranking_shares
from oasis_spark.groups.columns import jitter_draw, plain_id
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.accounts import Owned, are_new_consumers
from oasis_spark.readout.analysis import Analysis
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.census import group_left_out
from oasis_spark.readout.days import InPeriod, RowCounter
from oasis_spark.readout.diagnose import barely_shared, empty_cells_warnings
from oasis_spark.readout.experiment import Experiment, Published
from oasis_spark.readout.feedback import FeedbackRows, read_feedback
from oasis_spark.readout.inputs import Inputs, Sources
from oasis_spark.readout.member_tasks import added, route
from oasis_spark.readout.members import Attachments, DayPass, DayView, MemberShards
from oasis_spark.readout.plugin import Plugin
from oasis_spark.readout.population import Population, Recorded
from oasis_spark.readout.segments import Doubt, levels_of
from oasis_spark.readout.traits import Traits, moderator_names, segment_names
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import collect_by_key, merged_by_key, scan_numbers
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.runtime.shards.tallies import MERGED, Key
from oasis_spark.stats.checks import Subject
from oasis_spark.stats.members import PRODUCER_SIDE, MemberRows, Members
from oasis_spark.stats.newcomers import SEGMENT, NewcomerEncoder
from oasis_spark.stats.segments import SegmentSummary
from oasis_spark.stats.sums import SAMPLE_MEMBERS, Encoder


class BoostPlugin(Plugin):
    diagnostics = BoostDiagnostics
    takes_feedback = True
    _by_pair: Shards  # the design's edges
    _model = FeedbackModel([])  # through the latest day, once it is learnt
    _to_left_out: Floats | None  # as in `BoostSubject`

    def __init__(self, published: Published, sources: Sources) -> None:
        super().__init__(published, sources)
        self._source, self._served = sources.feedback, cast(ServedBoosts | None, sources.served)
        self._moderators: Moderators | None = None
        self._rows: FeedbackRows | None = None
        self._feedback: Feedback | None = None
        self._delivery: Delivery | None = None

    def _observes(self, experiment: Experiment) -> bool:
        """Say whether `dose` must work from observed feedback.

        A design's edges say nothing of new pairs, of newcomers, of kinds of feedback, of what a pilot left unscored, or
        of what the other experiments of a layer served.
        """
        has_new_pairs = self._delivery is not None and self._delivery.new_share > FEW_NEW_EDGES
        has_kinds = len(experiment.config.feedback.kinds) > 1
        is_needed = has_new_pairs or experiment.newcomers.are_in_pairs or has_kinds or design_facts(experiment).pilot
        return self._source is not None and (is_needed or experiment.config.layer is not None)

    def recorded(self, experiment: Experiment) -> Recorded:
        if design_facts(experiment).pilot:
            return Recorded([], "producer_degree", is_late=True)
        totals = [f"total_{name}" for name in experiment.config.arm_names]
        return Recorded(["producer_degree", "consumer_degree", *totals], "producer_degree")

    def budget(self, budget: Budget, experiment: Experiment) -> Budget:
        config = experiment.config
        shape = FeedbackShape(
            moderators=len(self._moderators.columns if self._moderators else moderator_names(config)),
            kinds=max(len(config.feedback.kinds), 1),
            pairs=self._feedback.rows_in_arms if self._feedback else None,
            observed=self._observes(experiment) or self._model.observed is not None,
            design=design_facts(experiment),
        )
        return BoostBudget.of(budget, shape)

    def use_traits(self, traits: Traits | None, population: Population, experiment: Experiment) -> None:
        self._moderators = choose_moderators(traits, population.members, experiment)

    def open_pairs(self, counter: RowCounter, responses: InPeriod | None) -> Owned | None:
        if self._source is None:
            return None
        self._rows = read_feedback(counter.population.members.sparkSession, self._source, counter, responses)
        return self._rows.owned

    def sum_pairs(self, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> None:
        self._feedback = total_feedback(self._rows, experiment, cuts, cache) if self._rows else None

    def _member_columns(self, experiment: Experiment) -> list[Column]:
        member, config = F.col("member"), experiment.config
        producer = plain_id(config, member)
        return [
            F.col("size").alias("degree"),
            F.when(is_measured(F.col("cell")), jitter_draw(config, member)).otherwise(0.0).alias("jitter"),
            direction(producer, experiment).alias("direction"),
            (is_compared(producer, experiment) & (F.col("side") == PRODUCER_SIDE)).alias("is_compared"),
        ]

    def attachments(self, inputs: Inputs, cache: Cache) -> Attachments:
        experiment, feedback = inputs.experiment, self._feedback
        arms, pilot = len(experiment.config.arms), design_facts(experiment).pilot
        moderators = self._moderators.numbered if self._moderators else []
        self._by_pair, size = read_run_edges(experiment, cache)
        describe = partial(
            edge_tasks.describe, weights=experiment.weights, pilot=pilot, has_feedback=feedback is not None
        )
        tables = [self._by_pair.map(describe), *([feedback.parts.tables] if feedback else [])]
        if experiment.newcomers.are_counted and inputs.traits and moderators:
            known = inputs.traits.frame.select(experiment.key(F.col("member")).alias("key"), *moderators)
            tables.append(scan_numbers(known, partial(route, name="traits")))
        sampled, is_dated = (
            SAMPLE_MEMBERS / sum(experiment.arm_sizes),
            feedback is not None and feedback.period.is_dated,
        )
        return Attachments(
            columns=[*self._member_columns(experiment), *moderators],
            tables=tables,
            blank=feedback.parts.blank if feedback else {},
            size=size + (feedback.parts.size if feedback else 0),
            attach=partial(attach_tables, tilts=0 if pilot else arms - 1),
            survey=Survey(arms, len(experiment.runs), len(inputs.by_member.cuts) + 1, sampled, is_dated),
        )

    def learn(self, inputs: Inputs, members: MemberShards) -> None:
        if self._feedback:
            delivered = members.survey["delivered"].rows
            self._delivery = compare_with_design(delivered, inputs.experiment, self._feedback.period.is_dated)
        self._to_left_out = members.survey.get("to_left_out")
        self._model = model_feedback(inputs, members, self._by_pair, self._observes(inputs.experiment))

    def day_pass(self, days: list[Inputs], members: MemberShards) -> DayPass:
        models = [earlier_model(day, members, self._by_pair, self._model) if day.cut else self._model for day in days]
        return BoostPass(days, models, members, self._by_pair)

    def segment_doubts(self, summaries: list[SegmentSummary], inputs: Inputs) -> list[Doubt]:
        experiment, summaries = inputs.experiment, [each for each in summaries if each.segment != SEGMENT]
        doubts: list[Doubt] = []
        if weak := [
            (each.segment, level.level) for each in summaries for level in each.levels if level.weak_instruments
        ]:
            message = (
                f"There is no total effect for {some([' '.join(level) for level in weak], 5)}, because the boosts"
                " barely changed those producers' feedback."
            )
            doubts.append((warn("weak_segments", message), weak))
        given = inputs.traits.segments if inputs.traits else {}
        if design_facts(experiment).pilot and (
            from_log := [name for name in segment_names(experiment.config) if name not in given]
        ):
            message = (
                "producer_size is each producer's audience in the first run's log. The pilot was already running then,"
                " so the treatment may have moved producers from one size to another. The sizes get no total effect."
            )
            doubts.append(
                (warn("size_after_pilot", message), levels_of([each for each in summaries if each.segment in from_log]))
            )
        return doubts

    def subject(self, subject: Subject, analysis: Analysis) -> Subject:
        experiment = analysis.prepared.members.inputs.experiment
        kinds, moderators = experiment.config.feedback.kinds, self._moderators.columns if self._moderators else {}
        has_curve = (
            self._feedback is not None and not self._model.observed and Dose.name in analysis.prepared.estimators
        )
        names = BoostNames(**vars(subject.names), kinds=kinds or ["rows"], moderators=list(moderators))
        shared: dict[str, Any] = vars(subject) | {"names": names}
        return BoostSubject(
            **shared,
            design=design_facts(experiment),
            asks_for_newcomers=bool(experiment.config.estimate.newcomers),
            delivery=self._delivery,
            to_left_out=self._to_left_out,
            curve_sample_share=sampled_share(experiment) if has_curve else 0.0,
        )

    def warnings(self, analysis: Analysis) -> list[Notice]:
        days = analysis.prepared.members.inputs.days
        return self._of_feedback(analysis) + (self._served.warnings(days) if self._served else [])

    def _of_feedback(self, analysis: Analysis) -> list[Notice]:
        feedback, members = self._feedback, analysis.prepared.members
        if feedback is None or self._delivery is None:
            return []
        ours, matched = int(members.tally["feedback_rows"].sum()), members.tally["with_feedback"].sum()
        label, census = feedback.period.table.label, analysis.prepared.census
        found = barely_shared(label, ours, feedback.rows_read, matched, members.inputs, census)
        if self._delivery.unknown_share > 0.99 and not are_new_consumers(feedback.owned, members.inputs.counter):
            message = (
                "Hardly any feedback is on a pair that the design has, as when its two ids are swapped or misspelt."
            )
            found.append(warn("ids_barely_shared", message))
        if not self._model.observed and not all(self._model.curves):
            message = (
                "No feedback fell on the sampled edges of an arm, so each edge is assumed to deliver strength × p."
            )
            found.append(warn("no_feedback_curve", message))
        return found + empty_cells_warnings(feedback.empty_cells)

    def counts(self) -> dict[str, int]:
        if self._feedback is None:
            return {}
        return {
            "feedback_rows_read": self._feedback.rows_read,
            "feedback_lines_skipped": self._feedback.lines_skipped,
            "feedback_self_loops": self._feedback.self_loops,
            "feedback_empty_cells": sum(self._feedback.empty_cells.values()),
        }


def _feedback_day(inputs: Inputs, model: FeedbackModel) -> FeedbackDay:
    experiment, design = inputs.experiment, design_facts(inputs.experiment)
    shares = ranking_shares(np.array(experiment.arm_sizes), experiment.first.counts.members)
    sums = ProducerSums(list(ESTIMATORS.values()), model.curves, shares, design.pilot)
    return FeedbackDay(inputs.time_slices, experiment.weights, design.jittered, sums, model)


class BoostPass(DayPass):
    """Sums each producer's edges and feedback through some days, and then collects the consumers' sums."""

    def __init__(self, days: list[Inputs], models: list[FeedbackModel], members: MemberShards, by_pair: Shards) -> None:
        self._inputs, self._count, self._by_pair = days, members.count, by_pair
        self._days = [_feedback_day(day, model) for day, model in zip(days, models, strict=True)]
        self._has_whole_buckets = not days[0].experiment.clustered and members.count <= BUCKETS

    def tables(self) -> list[Shards]:
        has_feedback = self._inputs[0].pairs is not None
        return [self._by_pair.map(partial(edge_tasks.sum_edges, points=self._days, has_feedback=has_feedback))]

    def attach(self, number: int) -> AttachDay:
        inputs = self._inputs[number]
        sides, is_latest = 2 if inputs.experiment.config.edges.bipartite else 1, inputs.cut is None
        return AttachDay(number, self._days[number], sides, is_latest, self._has_whole_buckets)

    def _consumers_sums(self, shards: Shards) -> dict[Key, ConsumerSums]:
        """Return the sums by day, by whose feedback it is, and by level."""
        given = shards.select(*map(consumers_name, range(len(self._days))))
        if not self._has_whole_buckets:
            pieces = partial(crossings_by_producers, groups=min(self._count, BUCKETS))
            merged = merged_by_key(given, pieces, Crossings.merge, self._count)
            given = merged.map(lambda shard: {MERGED: consumers_sums(shard[MERGED])})
        return collect_by_key(given, all_points, added, self._count)

    def views(self, shards: Shards, tallies: list[Tally]) -> list[DayView]:
        sums = self._consumers_sums(shards) if self._days[0].model.observed else {}
        found: list[DayView] = []
        for number, (inputs, day) in enumerate(zip(self._inputs, self._days, strict=True)):
            own = {key[1:]: each for key, each in sums.items() if key[0] == number}
            found.append(BoostView(inputs, day.model.observed, tallies[number], own))
        return found


@dataclass(frozen=True)
class BoostView(DayView):
    """The producers through one day."""

    inputs: Inputs
    observed: Observed | None
    tally: Tally
    consumers: dict[Key, ConsumerSums]  # by whose feedback it is, and by level

    def as_members(self) -> Callable[[pa.Table], Members]:
        return as_boosted_members

    def as_newcomers(self) -> Callable[[pa.Table], MemberRows]:
        return as_newcomers

    def unsupported(self, arms: list[str]) -> tuple[list[str], list[Notice]]:
        lacks_feedback = (self.tally["with_edges"] > 0) & (self.tally["with_feedback"] == 0)
        if self.inputs.pairs and lacks_feedback[PRODUCER_SIDE].any():
            message = group_left_out("feedback", lacks_feedback[PRODUCER_SIDE], arms, "dose is")
            return [Dose.name], [warn("shadow_feedback_missing", message)]
        if design_facts(self.inputs.experiment).pilot and not self.observed:
            return [Dose.name], []  # the checks say why
        return [], []

    def preview(self, sample: BoostedMembers, arms: int) -> BoostPreview:
        low, high = (np.nan_to_num(self.tally[end].values)[PRODUCER_SIDE, MEASURED] for end in ("low", "high"))
        producers = self.tally["with_edges"][PRODUCER_SIDE, MEASURED]
        ranges = [ExposureRange(*figures) for figures in zip(low, high, producers, strict=True)]
        return BoostPreview(sample, ranges, self.observed, design_facts(self.inputs.experiment).has_pool)

    def newcomer_encoder(self, sample: NewcomerRows, encoder: Encoder) -> NewcomerEncoder:
        return ShiftEncoder.fit(sample, encoder)

    def design_sums(self, who: int) -> Consumers | None:
        if self.observed is None:
            return None
        by_level = {level: each for (whose, level), each in self.consumers.items() if whose == who}
        return Consumers(self.observed.weighting.audience, by_level)
