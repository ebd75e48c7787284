"""Everything that a readout reads, with the problems of its tables reported together."""

import datetime as dt
from dataclasses import dataclass, replace

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.common.names import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, suggestion
from oasis_spark.groups.cells import NO_ARM
from oasis_spark.groups.ids import side_of
from oasis_spark.notices import Notice, enforce
from oasis_spark.readout.inputs.budget import Budget
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.feedback import Feedback, read_feedback, total_feedback
from oasis_spark.readout.inputs.ledger.accounts import Account, take_accounts
from oasis_spark.readout.inputs.ledger.counter import RowCounter
from oasis_spark.readout.inputs.ledger.period import check_runs, last_day_of, timeline_days
from oasis_spark.readout.inputs.ledger.strangers import Owned
from oasis_spark.readout.inputs.moderators import Moderators, choose_moderators
from oasis_spark.readout.inputs.places import with_newcomers_columns
from oasis_spark.readout.inputs.population import Population, read_population
from oasis_spark.readout.inputs.published import Published
from oasis_spark.readout.inputs.recorded_plan import decision_rules, require_looks_after_start
from oasis_spark.readout.inputs.responses.joined import Responses, Totals, read_responses
from oasis_spark.readout.inputs.traits import PRODUCER_SIZE, Traits, moderator_names, read_traits, segment_names
from oasis_spark.runtime.cache import Cache
from oasis_spark.stats.verdict.rules import Rules
from oasis_spark.tables.reader import Source


@dataclass(frozen=True)
class Inputs:
    experiment: Experiment  # without any run that the responses show to be later than they are
    population: Population
    responses: Responses
    feedback: Feedback | None
    traits: Traits | None
    moderators: Moderators
    by_member: Totals  # of the responses
    budget: Budget  # which does not know the segments' levels yet
    counter: RowCounter
    accounts: list[Account]
    rules: Rules | None
    warnings: list[Notice]
    whole_through: dt.date | None  # if the rows of later days have not all arrived
    day: dt.date | None = None  # the one that they were cut at, if they were

    @property
    def last_day(self) -> dt.date | None:
        return self.day or last_day_of(self.experiment, self.responses.period)

    @property
    def look(self) -> dt.date | None:
        """The latest planned one that is due."""
        return self.rules.latest_look(self.whole_through or self.last_day) if self.rules else None

    @property
    def most_pairs(self) -> int:
        """Return a bound on how many pairs have feedback."""
        return self.feedback.rows_in_arms if self.feedback else 0

    @property
    def stretch(self) -> int:
        return self.by_member.stretch(self.day)

    def through(self, day: dt.date) -> "Inputs":
        """As they would be with this `estimate.last_day`, which is one of `by_member.cuts`."""
        return replace(self, experiment=self.experiment.through(day), day=day)

    def people(self) -> DataFrame:
        """The population, with its traits and moderators."""
        people = self.population.members.withColumn("side", side_of(self.experiment.config, F.col("member")))
        if self.traits:
            people = people.join(self.traits.frame, "member", "left")
        else:
            people = people.withColumn("has_traits", F.lit(None).cast("boolean"))
        return self.moderators.add_to(people)


def _cuts(
    experiment: Experiment, responses: Responses, rules: Rules | None, whole_through: dt.date | None
) -> list[dt.date]:
    """The earlier days that need a readout of their own: those of the timeline, and the latest planned look."""
    if not responses.period.is_dated:
        return []
    last_day = last_day_of(experiment, responses.period)
    look = rules.latest_look(whole_through or last_day) if rules else None
    days = timeline_days(experiment, responses.period)
    return sorted({day for day in (*days, look) if day and day != last_day})


def _require_no_traits_named(config: Config) -> None:
    for key, listed in (("segments", segment_names(config)), ("moderators", moderator_names(config))):
        if names := [name for name in listed if fold(name) != PRODUCER_SIZE]:
            raise InputError(
                f'estimate.{key} has "{names[0]}", and there is no --traits table to find it in.'
                f"{suggestion(names[0], [PRODUCER_SIZE])} Pass one, or set estimate.{key} without it."
            )


def _total_responses(responses: Responses, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> Totals:
    """Where the hash shows that a member is in no arm, its rows go no further."""
    member, arm = F.col("member"), experiment.arm_of(F.col("member"))
    if experiment.newcomers.are_counted:
        placed = with_newcomers_columns(responses.rows, member, experiment)
    else:
        placed = responses.rows.withColumn("key", experiment.key(member))
    return responses.by_member(placed, F.lit(True) if arm is None else arm != NO_ARM, cuts, cache)


def read_inputs(
    spark: SparkSession,
    published: Published,
    responses: list[Source],
    feedback: Source | None,
    traits: list[Source] | None,
    budget: Budget,
    cache: Cache,
    settled: tuple[Experiment, list[Notice]] | None = None,
) -> Inputs:
    """Read every table. If the responses show that the experiment began late, start again with that `settled`."""
    experiment = settled[0] if settled else published.as_dated()
    answered, delivered, rules, whole_through = None, None, None, None
    problems: list[str] = []
    warnings: list[Notice] = []
    # Which columns the responses must have depends on the traits, so a fault in those comes alone.
    known = None if traits is None else read_traits(spark, traits, experiment, cache)
    if traits is None:
        _require_no_traits_named(experiment.config)
    population = read_population(spark, experiment, cache)
    moderators = choose_moderators(known, population.members, experiment)
    budget = replace(budget, members=population.size).with_shape(moderators=len(moderators.columns)).require_room()
    counter = RowCounter(experiment, population)
    try:
        answered = read_responses(spark, responses, counter, known.covariates if known else [])
    except InputError as error:
        problems += error.problems
    if answered:
        budget = budget.with_shape(values=len(answered.roles.values)).require_room()
        served, late = settled or published.as_served(answered.period.latest if answered.period.is_dated else None)
        if served.first is not experiment.first or served.first_day != experiment.first_day:
            return read_inputs(spark, published, responses, feedback, traits, budget, cache, (served, late))
        experiment, warnings = check_runs(served, answered.period)
        warnings += late
        try:
            rules = decision_rules(experiment.config, answered)
            require_looks_after_start(rules, experiment)
        except InputError as error:
            problems += error.problems
    try:
        rows = (
            None if feedback is None else read_feedback(spark, feedback, counter, answered.period if answered else None)
        )
        periods = [each.period for each in (answered, rows.owned if rows else None) if each]
        if answered:
            owned = [Owned(each.period, [each.whose.member]) for each in answered.tables]
            columns = [each.columns.values for each in answered.tables]
            accounts, admission, found = take_accounts(owned, columns, rows.owned if rows else None, counter)
            experiment, warnings = replace(experiment, admission=admission), warnings + found
            budget = budget.with_newcomers(experiment, feedback is not None).require_room()
        whole_through = min((period.whole_through for period in periods if period.whole_through), default=None)
        cuts = _cuts(experiment, answered, rules, whole_through) if answered else []
        delivered = total_feedback(rows, experiment, cuts, cache) if rows else None
    except InputError as error:
        if answered:
            problems += answered.faults()  # which would otherwise show only once they are summed
        problems += error.problems
    if problems or answered is None:
        raise InputError(*problems)
    warnings += [*(known.warnings if known else []), *population.warnings]
    enforce(warnings, experiment.config.accept)  # so that what is refused is refused before the work
    by_member = _total_responses(answered, experiment, cuts, cache)
    return Inputs(
        experiment,
        population,
        answered,
        delivered,
        known,
        moderators,
        by_member,
        budget,
        counter,
        accounts,
        rules,
        warnings,
        whole_through,
    )
