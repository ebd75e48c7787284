"""Each member's tilts and the user's moderators, as columns. `inference.moderators` says what they are for."""

import math
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark import limits
from oasis_spark.design.hashing import uniform
from oasis_spark.design.ids import member_text, side_of
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.traits import Traits
from oasis_spark.inference.encoder import SAMPLE_MEMBERS
from oasis_spark.inference.members import PRODUCER_SIDE
from oasis_spark.inference.moderators import TILT_FLOOR, Moderation
from oasis_spark.runtime.batches import matrix
from oasis_spark.runtime.driver import collect

_LONGEST_LEVEL = 80


def with_tilts(people: DataFrame, experiment: Experiment) -> DataFrame:
    """Adds tilts_0, tilts_1, …, one for each treatment, from the first run's edges. After a pilot it adds none."""
    if experiment.pilot:
        return people
    floor, treatments = TILT_FLOOR / F.col("consumer_degree"), range(1, len(experiment.config.arms))
    tilts = {f"tilts_{k - 1}": F.avg(F.log((F.col(f"p_{k}") + floor) / (F.col("p_0") + floor))) for k in treatments}
    edges = experiment.only_first_run().outgoing([1.0])
    by_member = edges.groupBy(member_text(experiment.config, F.col("producer"), "producer").alias("member")).agg(
        *(tilt.alias(name) for name, tilt in tilts.items())
    )
    return people.join(by_member.hint("shuffle_hash"), "member", "left").fillna(math.nan, list(tilts))


@dataclass(frozen=True)
class Moderators:
    """The user's, as numbers. One that is text gives an indicator for each common value but the commonest."""

    columns: dict[str, Column]  # by name, over the columns of the traits

    def add_to(self, members: DataFrame) -> DataFrame:
        """Adds moderators_0, moderators_1, …, which are NaN where there is no value."""
        named = {f"moderators_{k}": F.coalesce(each, F.lit(math.nan)) for k, each in enumerate(self.columns.values())}
        if not named:
            return members
        given = [name for name in members.columns if name.startswith("given_moderator_")]
        return members.withColumns(named).drop(*given)


def choose_moderators(traits: Traits | None, population: DataFrame, experiment: Experiment) -> Moderators:
    columns = {}
    for k, (name, kind) in enumerate(traits.moderators.items() if traits else ()):
        assert traits is not None
        given = F.col(f"given_moderator_{k}")
        if kind != "text":
            columns[name] = given
            continue
        producers = population.where(side_of(experiment.config, F.col("member")) == PRODUCER_SIDE).select("member")
        value = F.substring(given, 1, _LONGEST_LEVEL)
        counts = producers.join(traits.frame, "member", "inner").where(given.isNotNull()).groupBy(value.alias("value"))
        common = [row[0] for row in counts.count().orderBy(F.desc("count"), "value").take(limits.MODERATOR_LEVELS)]
        columns |= {f"{name} = {level}": (value == level).cast("double") for level in common[1:]}
        if len(common) < 2:  # so that it is reported as one that does not vary
            columns[name] = F.lit(0.0)
    return Moderators(columns)


def moderator_columns(people: DataFrame) -> list[str]:
    return ["degree", *(name for name in people.columns if name.startswith(("tilts_", "moderators_")))]


def fit_moderation(people: DataFrame, experiment: Experiment) -> Moderation:
    sampled = uniform("sample", F.col("member")) < SAMPLE_MEMBERS / sum(experiment.arm_sizes)
    rows = collect(people.where(sampled & (F.col("side") == PRODUCER_SIDE)).select(*moderator_columns(people)))
    return Moderation.fit(np.asarray(rows["degree"]), matrix(rows, "tilts").T, matrix(rows, "moderators").T)
