"""The readout on earlier days. Each is what `estimate.last_day` would give, from tables that were read once."""

import datetime as dt
from typing import NamedTuple

from pyspark.sql import DataFrame

from oasis_spark import progress
from oasis_spark.errors import InputError, some
from oasis_spark.estimation.analysis import FeedbackModel, analyse, model_feedback
from oasis_spark.estimation.findings import TimelineEffect
from oasis_spark.estimation.inputs import Inputs
from oasis_spark.estimation.period import timeline_days
from oasis_spark.inference.decision import Results
from oasis_spark.inference.readout import Readout
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.cache import Cache


class Earlier(NamedTuple):
    readouts: dict[dt.date, Readout]
    at_look: Results | None  # if the look that is due is one of those days
    warnings: list[Notice]


def earlier_readouts(inputs: Inputs, people: DataFrame, model: FeedbackModel) -> Earlier:
    """One for each day that the responses were cut at. `dose` keeps the form that it has in `model`."""
    readouts, at_look, gaps, warnings = {}, None, [], []
    undated = inputs.feedback is not None and not inputs.feedback.period.is_dated
    for day in inputs.by_member.cuts:
        progress.stage(f"Reading out through {day}")
        with Cache() as cache:
            cut = inputs.through(day, cache)
            own = model if undated else model_feedback(cut, people, model.observed is not None, 0, cache)
            try:
                analysis = analyse(cut, people, own, cache, judged=day == inputs.look)
            except InputError:  # the whole tables passed, so some group has no row yet
                gaps.append(day.isoformat())
                continue
        readouts[day] = analysis.readout
        if day == inputs.look:
            at_look = analysis.results
    if gaps:
        message = (
            f"There is no readout through {some(gaps)}, since by then some measured group has no row of responses"
            " or feedback."
        )
        warnings.append(warn("timeline_gap", message))
    if undated and readouts:
        message = (
            "The responses have a time and the feedback has none, so the readouts through earlier days take all the"
            " feedback for their own. That holds only if each producer's share of it was steady."
        )
        warnings.append(warn("timeline_feedback_undated", message))
    return Earlier(readouts, at_look, warnings)


def timeline_rows(inputs: Inputs, earlier: dict[dt.date, Readout], latest: Readout) -> list[TimelineEffect] | None:
    """None if there is no timeline."""
    days = timeline_days(inputs.experiment, inputs.responses.period)
    if not days:
        return None
    points = {day: earlier[day] for day in days if day in earlier} | {days[-1]: latest}
    return [
        TimelineEffect(**vars(row), through=day.isoformat()) for day, each in points.items() for row in each.effects
    ]
