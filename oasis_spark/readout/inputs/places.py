"""Columns that place any member in the experiment, as numbers. Tasks get these in place of ids."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.groups.cell_columns import cell_of
from oasis_spark.groups.cells import POOL
from oasis_spark.groups.hashing import hashed, hashed_cell, uniform
from oasis_spark.groups.ids import plain_id, side_of
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.runtime.driver import broadcast_if_small
from oasis_spark.stats.exposure.curve import direction_count
from oasis_spark.tables.union import stacked

_COMPARED_PRODUCERS = 100_000


def with_place(rows: DataFrame, member: Column, prefix: str, experiment: Experiment) -> DataFrame:
    """Adds the member's `key` and `cell`, with the prefix. `tasks.points.place` reads them.

    Where `--members` gave clusters or groups, it also adds the key of the `unit`, the number of the run `since` which
    the member is known, and its `own_cell` before that.

    A run lists a member of the pool who has no measured parent as `rest`. So where `--members` gave the groups, the
    rest are no random sample, and everyone outside the arms is counted as the pool.
    """
    config, assignment = experiment.config, experiment.first.assignment
    columns = {"key": experiment.key(member), "cell": hashed_cell(config, member).cast("byte")}
    if not assignment.by_member_hash:
        runs = [run.members.withColumn("run", F.lit(k)) for k, run in enumerate(experiment.runs)]
        everyone = stacked(runs) if assignment.clusters else stacked(runs).where(F.col("arm").isNotNull())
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
    """All that is known of a member from its id alone."""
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
    """A sample of a given share has the members for whom this is below it."""
    return uniform("sample", member)


def is_compared(producer: Column, experiment: Experiment) -> Column:
    """A bounded sample of the producers, whose feedback is held against the design."""
    return hashed(producer, F.lit("delivery")) < _COMPARED_PRODUCERS / sum(experiment.arm_sizes)


def direction(producer: Column, experiment: Experiment) -> Column:
    """Of the feedback curve's error, as in `Members`."""
    count = direction_count(len(experiment.config.arms))
    return F.pmod(F.xxhash64(producer, F.lit("direction")), F.lit(count)).cast("byte")
