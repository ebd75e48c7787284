"""Which run was in force on which day.

A ranker serves the run with the latest date that has come, among those that have been published. So a run that was
published after its date counts only from then, and one that a later run had already overtaken never counts:

    date    published    in force
    5th     5th          5th to 7th
    8th     8th          8th and 9th, until --overwrite replaced it with the next
    8th     10th         from the 10th
    6th     12th         never

A replay is an experiment whose runs were all built after its data end. It is taken as if each had been on time.
"""

import datetime as dt
import itertools
import statistics

from oasis_spark.errors import InputError
from oasis_spark.experiment.runs import Run

Schedule = list[tuple[dt.date, Run]]  # each run that was in force, with its first day, in order


def _utc_day(time: dt.datetime) -> dt.date:
    return time.astimezone(dt.UTC).date()


def by_date(runs: list[Run]) -> Schedule:
    """Return the schedule of a replay."""
    return [(run.as_of, run) for run in runs if not run.is_replaced]


def schedule_of(runs: list[Run], data_end: dt.date | None) -> Schedule:
    """Return the schedule for data that end on that day. If it is unknown, the last run's date stands for it.

    A manifest that does not say when it was published is taken to have been on time. Its file's own time can still
    show that it belongs to a replay.
    """
    end = data_end or max(run.as_of for run in runs)
    built = [run.manifest.published_at or run.modified for run in runs]
    if all(time is None or _utc_day(time) > end for time in built):
        return by_date(runs)

    def published(run: Run) -> dt.datetime:
        return run.manifest.published_at or dt.datetime.combine(run.as_of, dt.time(), dt.UTC)

    schedule: Schedule = []
    for run in sorted(runs, key=lambda run: (run.as_of, not run.is_replaced, published(run))):
        start = max(run.as_of, _utc_day(published(run)))
        schedule = [*(each for each in schedule if each[0] < start), (start, run)]
    return schedule


def days_in_force(dates: list[dt.date], last_day: dt.date | None) -> list[float]:
    """A run lasts until the next. The last one lasts through `last_day`, or else for the median of the others."""
    if last_day is not None:
        if last_day < dates[0]:
            raise InputError(f"estimate.last_day is {last_day}, before the first run ({dates[0]}). Give a later day.")
        end = last_day + dt.timedelta(days=1)
        return [
            float((min(until, end) - min(start, end)).days)
            for start, until in zip(dates, [*dates[1:], end], strict=True)
        ]
    lengths = [float((until - start).days) for start, until in itertools.pairwise(dates)]
    return [*lengths, statistics.median(lengths or [1.0])]
