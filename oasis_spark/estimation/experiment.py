"""The design that is being read out: its runs, and their weights."""

from dataclasses import dataclass
from functools import reduce

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.design.cell_columns import arm_index, cell_of
from oasis_spark.design.hashing import hashed_cell
from oasis_spark.experiment.manifest import Manifest


@dataclass(frozen=True)
class Period:
    """One run, and the days for which it was in force."""

    manifest: Manifest
    members: DataFrame
    edges: DataFrame
    days: float


@dataclass(frozen=True)
class Experiment:
    periods: list[Period]
    config: Config
    folder: str | None

    @property
    def first(self) -> Manifest:
        return self.periods[0].manifest

    @property
    def pilot(self) -> bool:
        return any(period.manifest.config.pilot for period in self.periods)

    @property
    def jittered(self) -> bool:
        return any(period.manifest.config.compensation.jitter for period in self.periods)

    @property
    def clustered(self) -> bool:
        return self.first.assignment.clusters

    @property
    def arm_sizes(self) -> list[int]:
        return [self.first.groups.arms[name].total for name in self.config.arm_names]

    def arm_of(self, member: Column) -> Column | None:
        """A member's arm without a look-up, where the hash gave it."""
        return arm_index(hashed_cell(self.config, member)) if self.first.assignment.by_member_hash else None

    def in_arms(self, period: Period) -> DataFrame:
        cell = cell_of(self.config, F.col("group"), F.col("arm"))
        return period.members.where(F.col("arm").isNotNull()).withColumn("cell", cell)

    def everyone_in_arms(self) -> DataFrame:
        """`member` and `arm`, over all runs."""
        frames = [
            self.in_arms(period).select("member", arm_index(F.col("cell")).alias("arm")) for period in self.periods
        ]
        return frames[0] if len(frames) == 1 else reduce(lambda a, b: a.union(b), frames).distinct()
