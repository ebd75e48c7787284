"""The members who are analysed.

Who turns up, and how active they are, can be an effect of the treatment. So they and their features date from before
it.
"""

from dataclasses import dataclass, field
from functools import cached_property

from pyspark.sql import Column, DataFrame, SparkSession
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
from oasis_spark.tables.union import union_all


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


def _features(experiment: Experiment, columns: list[Column]) -> DataFrame:
    """Return each member's features, from the first run that recorded them.

    A run may record them only for the members in its arms. Whoever joins in a ramp then gets them from the run that
    took it in, whose log is still from before its own treatment.
    """
    frames, traffic = [], 0.0
    for number, run in enumerate(experiment.history):
        config, members = run.manifest.config, run.members
        if config.traffic > traffic:
            if traffic:
                members = members.where(~in_arm(hashed_cell(config.at_traffic(traffic), _unit(experiment))))
            frames.append(members.select("member", F.lit(number).alias("run"), *columns))
            traffic = config.traffic
    names = frames[0].columns[2:]
    rows = union_all(frames).where(F.col(names[0]).isNotNull())
    return rows.groupBy("member").agg(*(F.min_by(name, "run").alias(name) for name in names))


def _unit(experiment: Experiment) -> Column:
    return F.col("cluster" if experiment.clustered else "member")


def read_population(spark: SparkSession, experiment: Experiment, recorded: Recorded, cache: Cache) -> Population:
    config, origin, design_features = experiment.config, experiment.origin, recorded.features
    columns = [col(name).cast("double").alias(f"design_features_{k}") for k, name in enumerate(design_features)]
    if recorded.size:
        columns.append(col(recorded.size).cast("double").alias("size"))
    unit, by_hash = _unit(experiment).alias("unit"), hashed_cell(config, _unit(experiment)).alias("cell")
    if config.traffic == origin.manifest.config.traffic:
        cell = cell_of(config, F.col("group"), F.col("arm")).alias("cell")
        first = origin.members.where(F.col("arm").isNotNull()).select("member", cell, unit, *columns)
        designed = origin.members.select("member", cell, unit)
    else:
        designed = origin.members.select("member", by_hash, unit)
        first = designed.where(in_arm(F.col("cell")))
        if columns:
            first = cache.persist(first.join(_features(experiment, columns), "member", "left").fillna(0.0))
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

    # Any groups that it gives are only held against the design's, so they may stand beside these two settings.
    roster = read_roster(spark, source, config.model_copy(update={"traffic": 1.0, "layer": None}), cache)
    kind = experiment.first.assignment
    if (kind.table and not roster.has_groups) or (kind.clusters and not roster.has_clusters):
        raise InputError(f"{source}: lacks the groups or clusters that the design's --members had. Use that table.")
    everyone = roster_cells(roster, origin.manifest.config)
    if roster.has_groups or roster.has_clusters:
        _require_the_designs_groups(everyone, experiment, source)
    if not kind.table:
        everyone = everyone.withColumn("cell", by_hash)
    listed = everyone.where(in_arm(F.col("cell"))).select("member", "cell", unit)
    members = listed.join(first.drop("cell", "unit"), "member", "left").fillna(0.0)
    size = roster.size if kind.table else int(roster.size * config.boundaries[-1])
    known = everyone.select("member", "cell", unit).withColumn("is_analysed", in_arm(F.col("cell")))
    known = known.unionByName(designed.join(everyone, "member", "left_anti").withColumn("is_analysed", F.lit(False)))
    return Population(
        cache.persist(members), cache.persist(known), design_features, size, list(roster.warnings), source
    )


def _require_the_designs_groups(listed: DataFrame, experiment: Experiment, source: str) -> None:
    """Refuse a population whose groups are not the design's.

    An `assign` under another name or other shares would mix two assignments.
    """
    config, outside = experiment.origin.manifest.config, F.lit(POOL)
    if experiment.first.assignment.by_member_hash:
        listed = listed.withColumn("designed", hashed_cell(config, F.col("member")))
    else:
        designed = cell_of(config, F.col("group"), F.col("arm")).alias("designed")
        listed = listed.join(experiment.origin.members.select("member", designed), "member", "inner")
    moved = listed.where(F.greatest("cell", outside) != F.greatest("designed", outside))
    count, example = moved.agg(F.count("*"), F.min("member")).collect()[0]
    if count:
        raise InputError(
            f"{source}: puts {counted(count, 'member')} in another group or arm than the design does (first: member"
            f" {example}), as when the name or the shares change after oasis assign. If the pilot was served by the"
            ' design\'s groups, set estimate.population to a table with only the column "member".'
        )
