"""The members who are analysed.

Who turns up, and how active they are, can be an effect of the treatment. So they and their features date from before
it.
"""

from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.errors import InputError, counted
from oasis_spark.groups.cells import POOL, in_arm
from oasis_spark.groups.columns import cell_of, hashed_cell
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.experiment import Experiment
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.store import store_for
from oasis_spark.tables.roster import read_roster, roster_cells
from oasis_spark.tables.table import col


@dataclass(frozen=True)
class Recorded:
    """What the first run's members/ says of each member, beyond its group."""

    features: list[str] = field(default_factory=list)  # the columns of amounts that estimators may adjust for
    size: str | None = None  # the column that gives the segment producer_size, if there is one
    is_late: bool = False  # it was made when the treatment had already begun, as after a pilot


@dataclass(frozen=True)
class Population:
    members: DataFrame  # member, cell, unit (the cluster, or else the member), any size, and each design_features_k
    everyone: DataFrame  # member, cell, unit and is_analysed, for all whom the first run or the population's table has
    design_features: list[str]  # their names
    size: int  # or about that
    warnings: list[Notice]
    source: str | None = None  # its table, unless it is the first run's members

    @cached_property
    def clusters_by_cell(self) -> dict[int, int]:
        return {cell: count for cell, count in self.members.groupBy("cell").agg(F.count_distinct("unit")).collect()}


def read_population(spark: SparkSession, experiment: Experiment, recorded: Recorded, cache: Cache) -> Population:
    config, design_features = experiment.config, recorded.features
    columns = [col(name).cast("double").alias(f"design_features_{k}") for k, name in enumerate(design_features)]
    if recorded.size:
        columns.append(col(recorded.size).cast("double").alias("size"))
    unit = F.col("cluster" if experiment.clustered else "member").alias("unit")
    first = experiment.in_arms(experiment.runs[0]).select("member", "cell", unit, *columns)
    cell = cell_of(config, F.col("group"), F.col("arm")).alias("cell")
    designed = experiment.runs[0].members.select("member", cell, unit)
    by_design = designed.withColumn("is_analysed", in_arm(F.col("cell")))

    source, assigned = config.estimate.population, f"{experiment.folder}/members"
    if source is None and recorded.is_late and experiment.folder and store_for(spark).exists(assigned):
        source = assigned
    if source is None and not recorded.is_late:
        return Population(first, by_design, design_features, sum(experiment.arm_sizes), [])
    if source is None:
        message = (
            "The members analysed come from the first run's log. The pilot was already running then, so it may have"
            " changed who is in that log."
        )
        return Population(
            first, by_design, design_features, sum(experiment.arm_sizes), [warn("population_after_pilot", message)]
        )

    roster, kind = read_roster(spark, source, config, cache), experiment.first.assignment
    if (kind.table and not roster.has_groups) or (kind.clusters and not roster.has_clusters):
        raise InputError(f"{source}: lacks the groups or clusters that the design's --members had. Use that table.")
    everyone = roster_cells(roster, config)
    if roster.has_groups or roster.has_clusters:
        _require_the_designs_groups(everyone, experiment, source)
    listed = everyone.where(in_arm(F.col("cell"))).select("member", "cell", unit)
    members = listed.join(first.drop("cell", "unit"), "member", "left").fillna(0.0)
    size = roster.size if roster.has_groups else int(roster.size * config.boundaries[-1])
    known = everyone.select("member", "cell", unit).withColumn("is_analysed", in_arm(F.col("cell")))
    known = known.unionByName(designed.join(everyone, "member", "left_anti").withColumn("is_analysed", F.lit(False)))
    return Population(
        cache.persist(members), cache.persist(known), design_features, size, list(roster.warnings), source
    )


def _require_the_designs_groups(listed: DataFrame, experiment: Experiment, source: str) -> None:
    """Refuse a population whose groups are not the design's.

    An `assign` under another name or other shares would mix two assignments.
    """
    config, outside = experiment.config, F.lit(POOL)
    if experiment.first.assignment.by_member_hash:
        listed = listed.withColumn("designed", hashed_cell(config, F.col("member")))
    else:
        designed = cell_of(config, F.col("group"), F.col("arm")).alias("designed")
        listed = listed.join(experiment.runs[0].members.select("member", designed), "member", "inner")
    moved = listed.where(F.greatest("cell", outside) != F.greatest("designed", outside))
    count, example = moved.agg(F.count("*"), F.min("member")).collect()[0]
    if count:
        raise InputError(
            f"{source}: puts {counted(count, 'member')} in another group or arm than the design does (first: member"
            f" {example}), as when the name or the shares change after oasis assign. If the pilot was served by the"
            ' design\'s groups, set estimate.population to a table with only the column "member".'
        )
