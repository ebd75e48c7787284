"""The design that is being read out: its runs, and their weights."""

import datetime as dt
from dataclasses import dataclass, replace
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.config import Config
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.schedule import days_in_force
from oasis_spark.groups.cell_columns import arm_index, cell_of
from oasis_spark.groups.hashing import hashed_cell
from oasis_spark.readout.inputs.member_rows import IdSpelling


@dataclass(frozen=True)
class ServedRun:
    """One run, and the days for which it was in force."""

    manifest: Manifest
    members: DataFrame
    edges: DataFrame
    producer_boosts: DataFrame | None
    start: dt.date  # the first of those days
    days: float = 0.0


@dataclass(frozen=True)
class Admission:
    """Which members from outside the population are counted, as newcomers."""

    are_counted: bool
    shapes: list[str] | None = None  # if only ids that are written in these ways are
    have_feedback: bool = False  # or may have


@dataclass(frozen=True)
class Experiment:
    runs: list[ServedRun]
    config: Config
    folder: str | None
    admission: Admission | None = None  # once the tables have shown it

    @property
    def newcomers(self) -> Admission:
        asked = bool(self.config.estimate.newcomers)
        return self.admission or Admission(asked, None, asked)

    @property
    def first(self) -> Manifest:
        return self.runs[0].manifest

    @property
    def first_day(self) -> dt.date:
        return self.runs[0].start

    @property
    def pilot(self) -> bool:
        return any(run.manifest.config.pilot for run in self.runs)

    @property
    def jittered(self) -> bool:
        return any(run.manifest.config.compensation.jitter for run in self.runs)

    @property
    def has_pool(self) -> bool:
        return any(run.manifest.config.compensation.enabled for run in self.runs)

    @property
    def steers_new_edges(self) -> bool:
        return all(run.manifest.config.compensation.new_edges for run in self.runs)

    @property
    def needs_observed_feedback(self) -> bool:
        """A design's edges say nothing of newcomers, of kinds of feedback, or of what a pilot left unscored."""
        return self.pilot or self.newcomers.have_feedback or len(self.config.feedback.kinds) > 1

    @property
    def weights(self) -> list[float]:
        """Each run's share of the days."""
        total = sum(run.days for run in self.runs)
        return [run.days / total for run in self.runs]

    @property
    def new_share(self) -> float:
        """Of the exposure, that falls on new edges: what the runs' own logs showed, weighted by their days."""
        known = [(run.manifest.new_edges.share, run.days) for run in self.runs if run.manifest.new_edges]
        return sum(share * days for share, days in known) / sum(days for _, days in known) if known else 0.0

    def through(self, last_day: dt.date | None) -> "Experiment":
        """The runs that were in force by that day, each with its days."""
        lengths = days_in_force([run.start for run in self.runs], last_day)
        runs = [replace(run, days=days) for run, days in zip(self.runs, lengths, strict=True) if days]
        return replace(self, runs=runs)

    @cached_property
    def ids(self) -> IdSpelling:
        return IdSpelling(self.config, self.runs[0].members)

    def key(self, member: Column) -> Column:
        """The hash that stands for a member or a cluster."""
        return F.xxhash64(member, F.lit(f"bucket {self.config.estimate.seed}"))

    def bucket(self, unit: Column) -> Column:
        """Of a cluster, or else of a member: the one that its sums are kept for."""
        return F.pmod(self.key(unit), F.lit(BUCKETS))

    @property
    def clustered(self) -> bool:
        return self.first.assignment.clusters

    @property
    def arm_sizes(self) -> list[int]:
        return [self.first.groups.arms[name].total for name in self.config.arm_names]

    def arm_of(self, member: Column) -> Column | None:
        """A member's arm without a look-up, where the hash gave it."""
        return arm_index(hashed_cell(self.config, member)) if self.first.assignment.by_member_hash else None

    def in_arms(self, run: ServedRun) -> DataFrame:
        cell = cell_of(self.config, F.col("group"), F.col("arm"))
        return run.members.where(F.col("arm").isNotNull()).withColumn("cell", cell)
