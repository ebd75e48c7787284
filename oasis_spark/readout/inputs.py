"""Everything that a readout reads, with the problems of its tables reported together."""

import datetime as dt
from dataclasses import dataclass, replace
from typing import Any, Protocol

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, suggestion
from oasis_spark.groups.cells import NO_ARM
from oasis_spark.groups.columns import side_of
from oasis_spark.notices import Notice, enforce
from oasis_spark.readout.accounts import Account, Owned, take_accounts
from oasis_spark.readout.budget import Budget
from oasis_spark.readout.days import InPeriod, RowCounter, check_runs, dated_days, last_day_of, timeline_days, weeks_of
from oasis_spark.readout.decision import decision_rules, with_due_looks
from oasis_spark.readout.experiment import Experiment, Published, sample_chance, with_newcomers_columns
from oasis_spark.readout.population import Population, Recorded, read_population
from oasis_spark.readout.responses import Responses, Totals, read_responses
from oasis_spark.readout.served import DAY, Days, Served
from oasis_spark.readout.traits import PRODUCER_SIZE, Traits, moderator_names, read_traits, segment_names
from oasis_spark.runtime.memory import Cache
from oasis_spark.stats.verdict import Rules
from oasis_spark.tables.reader import Source


@dataclass(frozen=True)
class Inputs:
    experiment: Experiment  # without any run that the responses show to be later than they are
    population: Population
    responses: Responses
    pairs: Owned | None  # the kind of design's own table, if it has one
    traits: Traits | None
    by_member: Totals  # of the responses
    counter: RowCounter
    accounts: list[Account]
    rules: Rules | None
    warnings: list[Notice]
    whole_through: dt.date | None  # if the rows of later days have not all arrived
    parts: list[Days]  # of the days, that are read out too
    cut: Days | None = None  # the one of those that they were cut to, if they were
    through_look: Days | None = None  # the days up to the latest planned look that is due

    @property
    def last_day(self) -> dt.date | None:
        return self.cut.last if self.cut else last_day_of(self.experiment, self.responses.period)

    @property
    def days(self) -> Days:
        return self.cut or replace(self.experiment.days, last=self.last_day)

    @property
    def look(self) -> dt.date | None:
        """Return the latest planned look that is due."""
        return self.rules.latest_look(self.whole_through or self.last_day) if self.rules else None

    @property
    def time_slices(self) -> range:
        return self.by_member.time_slices(self.days.first, self.days.last)

    def cut_to(self, days: Days) -> "Inputs":
        """Return the inputs for one of their `parts`."""
        assert days.first is not None
        assert days.last is not None
        return replace(self, experiment=self.experiment.between(days.first, days.last), cut=days)

    def people(self) -> DataFrame:
        """Return the population, with its traits."""
        people = self.population.members.withColumn("side", side_of(self.experiment.config, F.col("member")))
        if self.traits:
            return people.join(self.traits.frame, "member", "left")
        return people.withColumn("has_traits", F.lit(None).cast("boolean"))


def _parts(
    experiment: Experiment, responses: Responses, rules: Rules | None, whole_through: dt.date | None
) -> list[Days]:
    """Return the days that need a readout of their own: through each point of the timeline and the latest planned look,
    and each week.
    """
    if not responses.period.is_dated:
        return []
    whole = experiment.days.between(None, last_day_of(experiment, responses.period))
    look = rules.latest_look(whole_through or whole.last) if rules else None
    parts = [
        whole.between(None, day) for day in sorted(filter(None, {*timeline_days(experiment, responses.period), look}))
    ]
    if dated_days(experiment, responses.period):
        parts += weeks_of(experiment.start, whole)
    return [part for part in dict.fromkeys(parts) if part != whole and part.count]


def _cuts(parts: list[Days], whole: Days) -> list[dt.date]:
    """Return the days after which the rows must be cut, to give those parts."""
    ends = {day for part in parts for day in (part.first and part.first - DAY, part.last)}
    return sorted(day for day in ends if day and day in replace(whole, skipped=frozenset()) and day != whole.last)


def _require_no_traits_named(config: Config, built_in: list[str]) -> None:
    for key, listed in (("segments", segment_names(config)), ("moderators", moderator_names(config))):
        if names := [name for name in listed if fold(name) not in built_in]:
            raise InputError(
                f'estimate.{key} has "{names[0]}", and there is no --traits table to find it in.'
                f"{suggestion(names[0], built_in)} Pass one, or set estimate.{key} without it."
            )


def _total_responses(responses: Responses, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> Totals:
    """Total each member's responses. Where the hash shows that a member is in no arm, only a sample goes further."""
    member, arm = F.col("member"), experiment.arm_of(F.col("member"))
    if experiment.newcomers.are_counted:
        placed = with_newcomers_columns(responses.rows, member, experiment)
    else:
        placed = responses.rows.withColumn("key", experiment.key(member))
    is_wanted = F.lit(True) if arm is None else (arm != NO_ARM) | (sample_chance(member) < experiment.compared_share)
    return responses.by_member(placed, is_wanted, cuts, cache)


@dataclass(frozen=True)
class Sources:
    """Where the user's tables are."""

    responses: list[Source]
    traits: list[Source] | None
    # A kind of design reads these, if it has a use for them:
    feedback: Source | None
    served: Served | None  # what `check` found in the ranker's log


class OwnTables(Protocol):
    """The steps of `plugin.Plugin` that are taken while the tables are read. That class describes them."""

    def recorded(self, experiment: Experiment) -> Recorded: ...

    def budget(self, budget: Budget, experiment: Experiment) -> Budget: ...

    def use_traits(self, traits: Traits | None, population: Population, experiment: Experiment) -> None: ...

    def open_pairs(self, counter: RowCounter, responses: InPeriod | None) -> Owned | None: ...

    def sum_pairs(self, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> None: ...


def _owned(responses: Responses) -> list[Owned]:
    return [
        Owned(each.period, [each.whose.member], f"responses {k + 1}" if k else "responses")
        for k, each in enumerate(responses.tables)
    ]


def read_inputs(
    published: Published,
    sources: Sources,
    plugin: OwnTables,
    budget: Budget,
    cache: Cache,
    settled: tuple[Experiment, list[Notice]] | None = None,
) -> tuple[Inputs, Budget]:
    """Read every table, and return the budget as they leave it.

    If the responses show that the experiment began late, this starts again with that `settled`.
    """
    spark, experiment = published.spark, settled[0] if settled else published.as_dated()
    recorded, answered, pairs, rules, whole_through = plugin.recorded(experiment), None, None, None, None
    problems: list[str] = []
    warnings: list[Notice] = []

    def grown(**found: Any) -> Budget:
        return plugin.budget(replace(budget, **found), experiment).require_room()

    # Which columns the responses must have depends on the traits, so a fault in those comes alone.
    built_in = [PRODUCER_SIZE] if recorded.size else []
    traits = None if sources.traits is None else read_traits(spark, sources.traits, experiment, built_in, cache)
    if traits is None:
        _require_no_traits_named(experiment.config, built_in)
    population = read_population(spark, experiment, recorded, cache)
    plugin.use_traits(traits, population, experiment)
    budget, counter = grown(members=population.size), RowCounter(experiment, population)
    try:
        answered = read_responses(spark, sources.responses, counter, traits.covariates if traits else [])
    except InputError as error:
        problems += error.problems
    if answered:
        budget = grown(shape=replace(budget.shape, values=len(answered.roles.values)))
        served, late = settled or published.as_served(answered.period.latest if answered.period.is_dated else None)
        if served.first is not experiment.first or served.first_day != experiment.first_day:
            return read_inputs(published, sources, plugin, budget, cache, (served, late))
        experiment, warnings = check_runs(served, answered.period)
        warnings += late
        try:
            rules = decision_rules(experiment.config, answered)
            rules = rules and with_due_looks(rules, experiment)
        except InputError as error:
            problems += error.problems
    try:
        pairs = plugin.open_pairs(counter, answered.period if answered else None)
        if answered:
            columns = [each.columns.values for each in answered.tables]
            accounts, admission, found = take_accounts(_owned(answered), columns, pairs, counter)
            experiment, warnings = replace(experiment, admission=admission), warnings + found
            budget = grown(counts_newcomers=admission.are_counted)
        periods = [each.period for each in (answered, pairs) if each]
        whole_through = min((period.whole_through for period in periods if period.whole_through), default=None)
        parts = _parts(experiment, answered, rules, whole_through) if answered else []
        cuts = _cuts(parts, experiment.days.between(None, last_day_of(experiment, answered.period))) if answered else []
        plugin.sum_pairs(experiment, cuts, cache)
    except InputError as error:
        if answered:
            problems += answered.faults()  # which would otherwise show only once they are summed
        problems += error.problems
    if problems or answered is None:
        raise InputError(*problems)
    warnings += [*(traits.warnings if traits else []), *population.warnings]
    enforce(warnings, experiment.config.accept)  # so that what is refused is refused before the work
    by_member = _total_responses(answered, experiment, cuts, cache)
    inputs = Inputs(
        experiment,
        population,
        answered,
        pairs,
        traits,
        by_member,
        counter,
        accounts,
        rules,
        warnings,
        whole_through,
        parts,
    )
    return replace(inputs, through_look=inputs.days.between(None, inputs.look) if inputs.look else None), budget
