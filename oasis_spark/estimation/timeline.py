"""The readout on earlier days. Each is what `estimate.last_day` would give, from tables that were read once."""

import datetime as dt

from pyspark.sql import DataFrame

from oasis_spark import progress
from oasis_spark.errors import InputError, Notice, some
from oasis_spark.estimation.analysis import FeedbackModel, analyse, model_feedback
from oasis_spark.estimation.findings import TimelineEffect
from oasis_spark.estimation.inputs import Inputs
from oasis_spark.estimation.period import ends_of_runs
from oasis_spark.inference.readout import Readout
from oasis_spark.runtime.cache import Cache


def earlier_readouts(
    inputs: Inputs, people: DataFrame, model: FeedbackModel
) -> tuple[dict[dt.date, Readout], list[Notice]]:
    """One for each day that the responses were cut at. `dose` keeps the form that it has in `model`."""
    readouts, gaps, warnings = {}, [], []
    undated = inputs.feedback is not None and not inputs.feedback.is_dated
    for day in inputs.by_member.cuts:
        progress.stage(f"Reading out through {day}")
        with Cache() as cache:
            cut = inputs.through(day, cache)
            own = model if undated else model_feedback(cut, people, model.observed is not None, 0, cache)
            try:
                readouts[day] = analyse(cut, people, own, cache).readout
            except InputError:  # the whole tables passed, so some group has no row yet
                gaps.append(day.isoformat())
    if gaps:
        message = (
            f"There is no readout through {some(gaps)}, since by then some measured group has no row of"
            " responses or feedback. Date each row by the day on which it happened."
        )
        warnings.append(Notice("timeline_gap", message))
    if undated and readouts:
        message = (
            "The responses have a time and the feedback has none, so the readouts through earlier days take all the"
            " feedback for their own. That holds only if each producer's share of it was steady. Set feedback.time."
        )
        warnings.append(Notice("timeline_feedback_undated", message))
    return readouts, warnings


def timeline_rows(inputs: Inputs, earlier: dict[dt.date, Readout], latest: Readout) -> list[TimelineEffect] | None:
    """None unless the responses have a time, and a timeline is wanted."""
    if (
        inputs.responses.period.day is None
        or inputs.experiment.config.estimate.timeline is False
        or not inputs.last_day
    ):
        return None
    points = {day: earlier[day] for day in ends_of_runs(inputs.experiment) if day in earlier} | {
        inputs.last_day: latest
    }
    return [
        TimelineEffect(**vars(row), through=day.isoformat()) for day, each in points.items() for row in each.effects
    ]
