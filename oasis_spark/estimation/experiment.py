"""The design that is being read out: its runs, their weights, and the population analysed."""

from dataclasses import dataclass
from functools import reduce
from typing import Any

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.design.groups import arm_index, cell_of, hashed_cell, read_roster, roster_cells
from oasis_spark.errors import InputError, Notice
from oasis_spark.tables.cache import Cache
from oasis_spark.tables.experiment import Run, list_runs, open_run, pending_swaps
from oasis_spark.tables.store import store_for
from oasis_spark.tables.table import col


@dataclass(frozen=True)
class Period:
    """One run, and the days for which it was in force."""

    manifest: dict[str, Any]
    members: DataFrame
    edges: DataFrame
    days: float


@dataclass(frozen=True)
class Experiment:
    periods: list[Period]
    config: Config
    folder: str | None

    @property
    def first(self) -> dict[str, Any]:
        return self.periods[0].manifest

    @property
    def pilot(self) -> bool:
        return any(period.manifest["settings"]["compensation"]["targets"] == "pilot" for period in self.periods)

    @property
    def jittered(self) -> bool:
        return any(period.manifest["settings"]["compensation"].get("jitter") for period in self.periods)

    @property
    def clustered(self) -> bool:
        return bool(self.first["assignment"]["clusters"])

    @property
    def arm_sizes(self) -> list[int]:
        return [sum(self.first["groups"]["arms"][name].values()) for name in self.config.arm_names]

    def arm_of(self, member: Column) -> Column | None:
        """A member's arm without a look-up, where the hash gave it."""
        return None if any(self.first["assignment"].values()) else arm_index(hashed_cell(self.config, member))

    def in_arms(self, period: Period) -> DataFrame:
        cell = cell_of(self.config, F.col("group"), F.col("arm"))
        return period.members.where(F.col("arm").isNotNull()).withColumn("cell", cell)

    def everyone_in_arms(self) -> DataFrame:
        """`member` and `arm`, over all runs."""
        frames = [
            self.in_arms(period).select("member", arm_index(F.col("cell")).alias("arm")) for period in self.periods
        ]
        return frames[0] if len(frames) == 1 else reduce(lambda a, b: a.union(b), frames).distinct()


def open_runs(spark: SparkSession, path: str) -> tuple[list[Run], str]:
    """The runs of an experiment's folder, or the one in a run's folder, and the experiment's folder."""
    store, path = store_for(spark), path.rstrip("/") or path
    if not path or not store.exists(path):
        raise InputError(f"{path}: no such folder. --design is the --out of oasis design.")
    if run := open_run(store, path):
        return [run], path.rpartition("/")[0] or "."
    if swaps := pending_swaps(store, path):
        raise InputError(
            f"{path}: the run of {swaps[0]} is being replaced. Wait for that job, or if it died run it again."
        )
    if not (runs := list_runs(store, path)):
        raise InputError(f"{path}: holds no run with a manifest.json. Run oasis design first.")
    return runs, path


def population(spark: SparkSession, experiment: Experiment, cache: Cache) -> tuple[DataFrame, list[str], list[Notice]]:
    """The members analysed, the names of their traits, and any warning.

    Who turns up, and with what degree, can be an effect of the treatment, so both date from before it.
    Columns: member, cell, unit (the cluster, or else the member), traits_0, traits_1, …
    """
    config = experiment.config
    traits = (
        []
        if experiment.pilot
        else ["producer_degree", "consumer_degree", *(f"total_{name}" for name in config.arm_names)]
    )
    columns = [col(name).cast("double").alias(f"traits_{k}") for k, name in enumerate(traits)]
    unit = F.col("cluster" if experiment.clustered else "member").alias("unit")
    first = experiment.in_arms(experiment.periods[0]).select("member", "cell", unit, *columns)

    source, assigned = config.estimate.population, f"{experiment.folder}/members"
    if source is None and experiment.pilot and experiment.folder and store_for(spark).exists(assigned):
        source = assigned
    if source is None:
        message = (
            "The members analysed are those of the first run, whose window the pilot had already touched. Set"
            " estimate.population to the members from before the pilot, or run oasis assign into the experiment's"
            " folder."
        )
        return first, traits, [Notice("population_after_pilot", message)] * experiment.pilot

    roster, kind = read_roster(spark, source, config, cache), experiment.first["assignment"]
    if (kind["table"] and not roster.has_groups) or (kind["clusters"] and not roster.has_clusters):
        raise InputError(f"{source}: lacks the groups or clusters that the design's --members had. Use that table.")
    listed = roster_cells(roster, config).where(F.col("cell") >= 0).select("member", "cell", unit)
    return listed.join(first.drop("cell", "unit"), "member", "left").fillna(0.0), traits, []
