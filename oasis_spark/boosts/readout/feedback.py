"""What each edge really delivered: the table of feedback, totalled for each pair."""

import datetime as dt
from dataclasses import dataclass
from functools import partial

from pyspark.sql import functions as F

from oasis_spark.boosts.readout import feedback_tasks
from oasis_spark.groups.cells import in_arm
from oasis_spark.groups.columns import SIDES, member_text
from oasis_spark.readout.accounts import Owned
from oasis_spark.readout.days import InPeriod
from oasis_spark.readout.experiment import Experiment, with_newcomers_columns, with_place
from oasis_spark.readout.feedback import FeedbackRows
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import Scanned
from oasis_spark.tables.times import day_number


@dataclass(frozen=True)
class Feedback:
    """The feedback on each pair whose producer is in an arm, whether or not a design has that pair."""

    parts: Scanned  # of `feedback_tasks.scan`
    owned: Owned
    rows_read: int
    rows_in_arms: int  # by their producer
    lines_skipped: int
    self_loops: int
    empty_cells: dict[str, int]  # by column

    @property
    def period(self) -> InPeriod:
        return self.owned.period


def total_feedback(read: FeedbackRows, experiment: Experiment, cuts: list[dt.date], cache: Cache) -> Feedback:
    """Total the feedback for each pair. `cuts` are the earlier days that it will be wanted through."""
    config, rows = experiment.config, read.rows
    producer, consumer = (member_text(config, F.col(side), side) for side in SIDES)
    rows = with_place(with_newcomers_columns(rows, producer, experiment), consumer, "consumer_", experiment)
    loop = F.coalesce(F.lit(not config.edges.bipartite) & (F.col("producer") == F.col("consumer")), F.lit(False))
    # Before a run knew a producer, it was a cluster of its own.
    cell = F.greatest("cell", "own_cell") if "own_cell" in rows.columns else F.col("cell")
    added = {"pair": F.xxhash64("producer", "consumer"), "loop": loop, "used": F.col("is_row") & in_arm(cell) & ~loop}
    run_ends = [day_number(run.start) - 1 for run in experiment.runs[1:]]
    scan = partial(feedback_tasks.scan, cuts=[day_number(cut) for cut in cuts], run_ends=run_ends)
    parts = Scanned.of(rows.withColumns(added).drop(*SIDES), scan, cache)
    tally = parts.tally
    read.require_sound(tally["is_row"], tally["fault"])
    return Feedback(
        parts=parts,
        owned=read.owned,
        rows_read=tally["is_row"],
        rows_in_arms=tally["used"],
        lines_skipped=tally["skipped"],
        self_loops=tally["loop"],
        empty_cells={name: tally[f"empty_{k}"] for k, name in enumerate(config.feedback.kinds) if tally[f"empty_{k}"]},
    )
