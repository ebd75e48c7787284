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
from oasis_spark.errors import InputError, some
from oasis_spark.experiment.life import Ending
from oasis_spark.experiment.manifest import Manifest
from oasis_spark.experiment.runs import Run, Schedule, by_date, days_in_force, schedule_of
from oasis_spark.groups.cells import ELSEWHERE, POOL
from oasis_spark.groups.columns import arm_index, cell_of, hashed_cell, plain_id, side_of, uniform
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.member_ids import IdSpelling
from oasis_spark.readout.served import DAY, Days
from oasis_spark.runtime.memory import broadcast_if_small
from oasis_spark.tables.union import union_all

# ----------------------------------------------------------------------------------------------------------------------
# The design that is being read out: its runs, and their weights.


_LEAST_COMPARED = 200_000  # members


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
class Part:
    """What is known beforehand, where the days to read out were picked from a longer experiment's."""

    start: dt.date  # of all the days that were picked
    data_end: dt.date  # of the responses, which have a time
    skipped: frozenset[dt.date]  # days that were not served
    has_steps: bool  # several parts are to be combined


@dataclass(frozen=True)
class Experiment:
    runs: list[ServedRun]  # on the days that are read out
    config: Config  # with those runs' traffic
    folder: str | None
    earlier: list[ServedRun]  # those that were in force only before the first day
    began: dt.date  # which may be before that day
    ending: Ending | None
    part: Part | None
    admission: Admission | None = None  # once the tables have shown it

    @property
    def history(self) -> list[ServedRun]:
        return [*self.earlier, *self.runs]

    @property
    def origin(self) -> ServedRun:
        """Return the very first run. Only its members were listed before the treatment could change who they are."""
        return self.history[0]

    @property
    def days(self) -> Days:
        """Return the days whose rows count."""
        last = self.config.estimate.last_day or (self.ending.last_day if self.ending else None)
        return Days(self.first_day, last, self.part.skipped if self.part else frozenset())

    @property
    def start(self) -> dt.date:
        """Return the first day of the whole readout, from which its weeks count."""
        return self.part.start if self.part else self.first_day

    @property
    def has_steps(self) -> bool:
        return self.part is not None and self.part.has_steps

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

    def _with_days(self, first_day: dt.date, last_day: dt.date | None) -> list[ServedRun]:
        """Return the runs, each with the number of those days on which it was in force and served."""
        lengths, runs = days_in_force([run.start for run in self.runs], last_day), []
        for run, length in zip(self.runs, lengths, strict=True):
            if last_day:
                length = replace(self.days, first=max(run.start, first_day), last=run.start + (length - 1) * DAY).count
            runs.append(replace(run, days=float(length)))
        return runs

    def through(self, last_day: dt.date | None) -> "Experiment":
        """Return the runs that were in force by that day, each with its days."""
        return replace(self, runs=[run for run in self._with_days(self.first_day, last_day) if run.days])

    def between(self, first_day: dt.date, last_day: dt.date) -> "Experiment":
        """Do the same for days that start later. The runs before them keep their places, with no days."""
        return replace(self, runs=self.through(last_day)._with_days(first_day, last_day))

    @cached_property
    def ids(self) -> IdSpelling:
        return IdSpelling(self.config, self.origin.members)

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

    @property
    def compared_share(self) -> float:
        """Return the share of the members outside the arms that are sampled, to show what the pool lost or gained."""
        return max(_LEAST_COMPARED, sum(self.arm_sizes)) / self.first.counts.members


# ----------------------------------------------------------------------------------------------------------------------
# From an experiment's folder to the runs that a readout weighs.


def _with_settings(config: Config, **days: dt.date) -> Config:
    return config.model_copy(update={"estimate": config.estimate.model_copy(update=days)})


@dataclass(frozen=True)
class Published:
    """Every run that the experiment has had. Which were in force is known only once we see where the responses end."""

    spark: SparkSession
    runs: list[Run]
    config: Config
    folder: str | None
    ending: Ending | None = None
    part: Part | None = None
    tables: dict[tuple[str, str], DataFrame] = field(default_factory=dict)  # those opened, by run's path and name
    _schemas: dict[str, StructType] = field(default_factory=dict)

    def _table(self, run: Run, name: str) -> DataFrame:
        """Read one of a run's tables. It has the same columns in every run, and Spark starts a job to find them out."""
        if (run.path, name) not in self.tables:
            frame = self.tables[run.path, name] = run.table(self.spark, name, self._schemas.get(name))
            self._schemas[name] = self._schemas.get(name) or frame.schema
        return self.tables[run.path, name]

    def for_days(self, first: dt.date, last: dt.date, part: Part) -> "Published":
        return replace(self, config=_with_settings(self.config, first_day=first, last_day=last), part=part)

    def _experiment(self, schedule: Schedule) -> Experiment:
        config, ending, began = self.config, self.ending, schedule[0][0]
        first_day = max(config.estimate.first_day or began, began)
        if ending and ending.last_day < first_day:
            raise InputError(f"The experiment {ending.description}, so it has no whole day from {first_day} on.")
        if ending and ending.last_day < (config.estimate.last_day or dt.date.min):
            config = _with_settings(config, last_day=ending.last_day)
        served = [
            ServedRun(run.manifest, partial(self._table, run), start)
            for start, run in schedule
            if ending is None or start <= ending.last_day
        ]
        first = sum(run.start <= first_day for run in served) - 1
        runs = [replace(served[first], start=first_day), *served[first + 1 :]]
        found = Experiment(runs, config, self.folder, served[:first], began, ending, self.part)
        found = found.through(config.estimate.last_day)
        # If the runs differ, these are the members who were in the experiment throughout.
        return replace(found, config=config.at_traffic(min(run.manifest.config.traffic for run in found.runs)))

    def as_dated(self) -> Experiment:
        """Return the experiment as if every run had been published on time, unless it is known where the data end."""
        return self._experiment(schedule_of(self.runs, self.part.data_end) if self.part else by_date(self.runs))

    def as_served(self, last_row: dt.date | None) -> tuple[Experiment, list[Notice]]:
        """Return the experiment as a ranker saw it. `last_row` is the responses' last day, if they have a time."""
        data_end = self.part.data_end if self.part else last_row or self.config.estimate.last_day
        schedule = schedule_of(self.runs, data_end)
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
    columns = {"key": experiment.key(member), "cell": hashed_cell(config, member, ELSEWHERE).cast("byte")}
    if not assignment.by_member_hash:
        numbered = enumerate(experiment.history, -len(experiment.earlier))
        runs = [run.members.withColumn("run", F.lit(k)) for k, run in numbered]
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
