"""From an experiment's folder to the runs that a readout weighs."""

import datetime as dt
from dataclasses import dataclass, field

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from oasis_spark.common.folder_format import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.errors import some
from oasis_spark.experiment.runs import Run
from oasis_spark.experiment.schedule import Schedule, by_date, schedule_of
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs.experiment import Experiment, ServedRun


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
        """It has the same columns in every run, and Spark starts a job to find them out."""
        if (run.path, name) not in self.tables:
            frame = self.tables[run.path, name] = run.table(self.spark, name, self._schemas.get(name))
            self._schemas[name] = self._schemas.get(name) or frame.schema
        return self.tables[run.path, name]

    def _experiment(self, schedule: Schedule) -> Experiment:
        served = [
            ServedRun(
                run.manifest,
                self._table(run, "members"),
                self._table(run, "edges"),
                self._table(run, PRODUCER_BOOSTS) if PRODUCER_BOOSTS in run.table_names else None,
                start,
            )
            for start, run in schedule
        ]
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
