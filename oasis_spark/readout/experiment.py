"""The experiment that is being read out: its runs, their weights, and where it puts any member."""

import datetime as dt
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

from pyspark.sql import Column, DataFrame, SparkSession
from pyspark.sql import functions as F
from pyspark.sql.types import StructType

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.config import Config
from oasis_spark.errors import some
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run, Schedule, by_date, days_in_force, schedule_of
from oasis_spark.groups.cells import POOL
from oasis_spark.groups.columns import arm_index, cell_of, hashed_cell, plain_id, side_of, uniform
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.runtime.memory import broadcast_if_small
from oasis_spark.tables.union import union_all

# ----------------------------------------------------------------------------------------------------------------------
# The design that is being read out: its runs, and their weights.


@dataclass(frozen=True)
class ServedRun:
    """One run, and the days for which it was in force."""

    manifest: Manifest
    table: Callable[[str], DataFrame]  # opens one of its tables, by name
    start: dt.date  # the first of those days
    days: float = 0.0

    @property
    def members(self) -> DataFrame:
        return self.table("members")


@dataclass(frozen=True)
class Admission:
    """Which members from outside the population are counted, as newcomers."""

    are_counted: bool
    shapes: list[str] | None = None  # if only ids that are written in these ways are
    are_in_pairs: bool = False  # they have rows in the table of pairs too, or may have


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
    def weights(self) -> list[float]:
        """Return each run's share of the days."""
        total = sum(run.days for run in self.runs)
        return [run.days / total for run in self.runs]

    def through(self, last_day: dt.date | None) -> "Experiment":
        """Return the runs that were in force by that day, each with its days."""
        lengths = days_in_force([run.start for run in self.runs], last_day)
        runs = [replace(run, days=days) for run, days in zip(self.runs, lengths, strict=True) if days]
        return replace(self, runs=runs)

    @cached_property
    def ids(self) -> IdSpelling:
        return IdSpelling(self.config, self.runs[0].members)

    def key(self, member: Column) -> Column:
        """Return the hash that stands for a member or a cluster."""
        return F.xxhash64(member, F.lit(f"bucket {self.config.estimate.seed}"))

    def bucket(self, unit: Column) -> Column:
        """Return the bucket that a unit's sums are kept for. A unit is a cluster, or else a member."""
        return F.pmod(self.key(unit), F.lit(BUCKETS))

    @property
    def clustered(self) -> bool:
        return self.first.assignment.clusters

    @property
    def arm_sizes(self) -> list[int]:
        return [self.first.groups.arms[name].total for name in self.config.arm_names]

    def arm_of(self, member: Column) -> Column | None:
        """Return a member's arm without a look-up, or None unless the hash gave it."""
        return arm_index(hashed_cell(self.config, member)) if self.first.assignment.by_member_hash else None

    def in_arms(self, run: ServedRun) -> DataFrame:
        cell = cell_of(self.config, F.col("group"), F.col("arm"))
        return run.members.where(F.col("arm").isNotNull()).withColumn("cell", cell)


# ----------------------------------------------------------------------------------------------------------------------
# From an experiment's folder to the runs that a readout weighs.


@dataclass(frozen=True)
class Published:
    """Every run that the experiment has had. Which were in force is known only once we see where the responses end."""

    spark: SparkSession
    runs: list[Run]
    config: Config
    folder: str | None
    tables: dict[tuple[str, str], DataFrame] = field(default_factory=dict)  # those opened, by run's path and name
    _schemas: dict[str, StructType] = field(default_factory=dict)

    def _table(self, run: Run, name: str) -> DataFrame:
        """Read one of a run's tables. It has the same columns in every run, and Spark starts a job to find them out."""
        if (run.path, name) not in self.tables:
            frame = self.tables[run.path, name] = run.table(self.spark, name, self._schemas.get(name))
            self._schemas[name] = self._schemas.get(name) or frame.schema
        return self.tables[run.path, name]

    def _experiment(self, schedule: Schedule) -> Experiment:
        served = [ServedRun(run.manifest, partial(self._table, run), start) for start, run in schedule]
        return Experiment(served, self.config, self.folder).through(self.config.estimate.last_day)

    def as_dated(self) -> Experiment:
        """Return the experiment as if every run had been published on time."""
        return self._experiment(by_date(self.runs))

    def as_served(self, last_row: dt.date | None) -> tuple[Experiment, list[Notice]]:
        """Return the experiment as a ranker saw it. `last_row` is the responses' last day, if they have a time."""
        schedule = schedule_of(self.runs, last_row or self.config.estimate.last_day)
        starts = {run.path: start for start, run in schedule}
        late = [
            f"that of {run.as_of} "
            + (f"counts from {starts[run.path]}" if run.path in starts else "was never in force")
            for date, run in by_date(self.runs)
            if starts.get(run.path) != date
        ]
        message = f"Some runs were published after their dates: {some(late, 5)}."
        return self._experiment(schedule), [warn("run_published_late", message)] if late else []


# ----------------------------------------------------------------------------------------------------------------------
# Columns that place any member in the experiment, as numbers. Tasks get these in place of ids.


def with_place(rows: DataFrame, member: Column, prefix: str, experiment: Experiment) -> DataFrame:
    """Add the member's `key` and `cell`, with the prefix. `member_tasks.place` reads them.

    Where `--members` gave clusters or groups, it also adds the key of the `unit`, the number of the run `since` which
    the member is known, and its `own_cell` before that.

    A run lists a member of the pool who has no measured parent as `rest`. So where `--members` gave the groups, the
    rest are no random sample, and everyone outside the arms is counted as the pool.
    """
    config, assignment = experiment.config, experiment.first.assignment
    columns = {"key": experiment.key(member), "cell": hashed_cell(config, member).cast("byte")}
    if not assignment.by_member_hash:
        runs = [run.members.withColumn("run", F.lit(k)) for k, run in enumerate(experiment.runs)]
        everyone = union_all(runs) if assignment.clusters else union_all(runs).where(F.col("arm").isNotNull())
        known = everyone.groupBy(F.col("member").alias("listed")).agg(
            F.max(cell_of(config, F.col("group"), F.col("arm"))).alias("listed_cell"),
            F.min("cluster" if assignment.clusters else "member").alias("listed_unit"),
            F.min("run").alias("listed_since"),
        )
        rows = rows.join(broadcast_if_small(known, experiment.first.counts.members), member == F.col("listed"), "left")
        unit = F.coalesce("listed_unit", member)
        cell = F.greatest("listed_cell", F.lit(POOL)) if assignment.table else hashed_cell(config, unit)
        columns |= {
            "own_cell": F.lit(POOL).cast("byte") if assignment.table else columns["cell"],
            "cell": cell.cast("byte"),
            "unit": experiment.key(unit),
            "since": F.coalesce("listed_since", F.lit(len(runs))),
        }
    added = rows.withColumns({prefix + name: column for name, column in columns.items()})
    return added.drop("listed", "listed_cell", "listed_unit", "listed_since")


def with_newcomers_columns(rows: DataFrame, member: Column, experiment: Experiment) -> DataFrame:
    """Add all that is known of a member from its id alone."""
    columns = {"side": side_of(experiment.config, member).cast("byte"), "chance": sample_chance(member)}
    shapes = experiment.newcomers.shapes
    columns["is_admitted"] = (
        id_shape(experiment.config, member).isin(shapes).eqNullSafe(True)
        if shapes
        else F.lit(experiment.newcomers.are_counted)
    )
    return with_place(rows, member, "", experiment).withColumns(columns)


def id_shape(config: Config, member: Column) -> Column:
    """Return how an id is written: its side, its punctuation, and whether it has capitals and small letters."""
    plain = plain_id(config, member)
    marks = F.substring(F.regexp_replace(plain, r"[\p{L}\p{N}]", ""), 1, 20)
    cases = [(plain != change(plain)).cast("int").cast("string") for change in (F.lower, F.upper)]
    return F.concat(side_of(config, member).cast("string"), *cases, marks)


def sample_chance(member: Column) -> Column:
    """Return a number in [0, 1) for each member.

    A sample of a given share has the members for whom this is below it.
    """
    return uniform("sample", member)
