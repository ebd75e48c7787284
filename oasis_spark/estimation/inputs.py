"""Everything that a readout reads, with the problems of its tables reported together."""

import datetime as dt
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.cells import NO_ARM
from oasis_spark.design.ids import side_of
from oasis_spark.errors import InputError, Notice, suggestion
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.feedback import Feedback, read_feedback
from oasis_spark.estimation.period import check_runs, last_day_of, timeline_days
from oasis_spark.estimation.population import Population, read_population
from oasis_spark.estimation.responses import Responses, read_responses
from oasis_spark.estimation.totals import Totals
from oasis_spark.estimation.traits import PRODUCER_SIZE, Traits, read_traits, segment_names
from oasis_spark.estimation.verdicts import decision_rules
from oasis_spark.inference.decision import Rules
from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.reader import Source
from oasis_spark.tables.sniff import fold


@dataclass(frozen=True)
class Inputs:
    experiment: Experiment  # without any run that the responses show to be later than they are
    population: Population
    responses: Responses
    feedback: Feedback | None
    traits: Traits | None
    by_member: Totals  # of the responses
    rules: Rules | None
    warnings: list[Notice]
    day: dt.date | None = None  # the one that they were cut at, if they were

    @property
    def last_day(self) -> dt.date | None:
        return self.day or last_day_of(self.experiment, self.responses.period)

    def through(self, day: dt.date, cache: Cache) -> "Inputs":
        """As they would be with this `estimate.last_day`, which is one of `by_member.cuts`."""
        feedback = self.feedback and self.feedback.through(day, cache)
        return replace(self, experiment=self.experiment.through(day), feedback=feedback, day=day)

    def people(self, cache: Cache) -> DataFrame:
        """The population, with its traits."""
        people = self.population.members.withColumn("side", side_of(self.experiment.config, F.col("member")))
        if self.traits:
            return cache.keep(people.join(self.traits.frame, "member", "left"))
        return people.withColumn("has_traits", F.lit(None).cast("boolean"))


def _cuts(experiment: Experiment, responses: Responses, rules: Rules | None) -> list[dt.date]:
    """The earlier days that need a readout of their own: those of the timeline, and the latest planned look."""
    if not responses.period.is_dated:
        return []
    last_day = last_day_of(experiment, responses.period)
    look = rules.latest_look(last_day) if rules else None
    days = timeline_days(experiment, responses.period)
    return sorted({day for day in (*days, look) if day and day != last_day})


def _require_traits_for_segments(experiment: Experiment) -> None:
    if names := [name for name in segment_names(experiment.config) if fold(name) != PRODUCER_SIZE]:
        raise InputError(
            f'estimate.segments has "{names[0]}", and there is no --traits table to find it in.'
            f"{suggestion(names[0], [PRODUCER_SIZE])} Pass one, or set estimate.segments without it."
        )


def read_inputs(
    spark: SparkSession,
    experiment: Experiment,
    responses: Source,
    feedback: Source | None,
    traits: Source | None,
    cache: Cache,
) -> Inputs:
    answered, delivered, rules = None, None, None
    cuts: list[dt.date] = []
    problems: list[str] = []
    warnings: list[Notice] = []
    # Which columns the responses must have depends on the traits, so a fault in those comes alone.
    known = None if traits is None else read_traits(spark, traits, experiment, cache)
    if traits is None:
        _require_traits_for_segments(experiment)
    try:
        answered = read_responses(spark, responses, experiment, known.covariates if known else [])
        experiment, warnings = check_runs(experiment, answered.period)
        rules = decision_rules(experiment, answered)
        cuts = _cuts(experiment, answered, rules)
    except InputError as error:
        problems += error.problems
    try:
        delivered = None if feedback is None else read_feedback(spark, feedback, experiment, cuts, cache)
    except InputError as error:
        if answered:
            problems += answered.faults()  # which would otherwise show only in the census
        problems += error.problems
    if problems or answered is None:
        raise InputError(*problems)
    population = read_population(spark, experiment, cache)
    for period in (answered.period, *([delivered.period] if delivered else [])):
        warnings += [*period.table.warnings, *period.warnings]
    warnings += [*(known.warnings if known else []), *population.warnings]
    # Where the hash shows that a member is in no arm, its rows fold into one before the shuffle.
    member, arm = F.col("member"), experiment.arm_of(F.col("member"))
    by_member = answered.by_member(member if arm is None else F.when(arm != NO_ARM, member), cuts, cache)
    return Inputs(experiment, population, answered, delivered, known, by_member, rules, warnings)
