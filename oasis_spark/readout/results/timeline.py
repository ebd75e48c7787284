"""The readout on earlier days. Each is what `estimate.last_day` would give, from tables that were read once."""

import datetime as dt
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

from oasis_spark.common import progress
from oasis_spark.errors import InputError, some
from oasis_spark.notices import Action, Notice, warn
from oasis_spark.readout.inputs.ledger.period import timeline_days
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.reduce.analysis import Analysis, Prepared, analyse
from oasis_spark.readout.reduce.feedback_model import earlier_model
from oasis_spark.readout.reduce.homes import Homes
from oasis_spark.readout.reduce.tabulation import tabulate
from oasis_spark.readout.results.findings import TimelineEffect
from oasis_spark.runtime.cache import Cache
from oasis_spark.stats.effects.comparison import Effect
from oasis_spark.stats.verdict.decision import Results


class Earlier(NamedTuple):
    effects: dict[dt.date, list[Effect]]  # and not the whole readouts, which are too large to keep a hundred of
    at_look: Results | None  # if the look that is due is one of those days
    warnings: list[Notice]


def _lacks_days(inputs: Inputs) -> bool:
    return inputs.feedback is not None and not inputs.feedback.period.is_dated


def earlier_readouts(latest: Analysis, homes: Homes, step: int) -> Earlier:
    """One for each day that the responses were cut at. `dose` keeps the form that it has in the latest.

    `step` of the days share a pass over the members.
    """
    inputs, model = latest.prepared.members.inputs, latest.prepared.members.model
    readouts, at_look, warnings = {}, None, []
    for start in range(0, len(inputs.by_member.cuts), step):
        days = inputs.by_member.cuts[start : start + step]
        progress.stage(f"Reading out through {some([day.isoformat() for day in days])}")
        cuts, prepared = [inputs.through(day) for day in days], {}
        with Cache() as cache:
            tabulated = tabulate([(cut, earlier_model(cut, homes, model)) for cut in cuts], homes, False, cache)
            for day, members in zip(days, tabulated, strict=True):
                with suppress(InputError):  # the whole tables passed, so some group has no row yet
                    prepared[day] = Prepared.of(members, judged=day == inputs.look)
            for day, analysis in zip(prepared, analyse(list(prepared.values())), strict=True):
                readouts[day] = analysis.readout.effects
                if day == inputs.look:
                    at_look = analysis.results
    unread = [day.isoformat() for day in inputs.by_member.cuts if day not in readouts]
    if unread:
        message = (
            f"There is no readout through {some(unread)}, since by then some measured group has no row of responses"
            " or feedback."
        )
        warnings.append(warn("timeline_gap", message))
    if _lacks_days(inputs) and readouts:
        message = (
            "The responses have a time and the feedback has none, so the readouts through earlier days take all the"
            " feedback for their own. That holds only if each producer's share of it was steady."
        )
        is_relied_on = at_look is not None or "timeline_feedback_undated" in inputs.experiment.config.accept
        warnings.append(warn("timeline_feedback_undated", message, action=None if is_relied_on else Action.CORRECT))
    return Earlier(readouts, at_look, warnings)


def timeline_rows(
    inputs: Inputs, earlier: dict[dt.date, list[Effect]], latest: list[Effect]
) -> list[TimelineEffect] | None:
    """None if there is no timeline."""
    days = timeline_days(inputs.experiment, inputs.responses.period)
    if not days:
        return None
    is_trusted = not _lacks_days(inputs) or "timeline_feedback_undated" in inputs.experiment.config.accept
    points = {
        day: [replace(row, headline=row.headline and is_trusted) for row in earlier[day]]
        for day in days
        if day in earlier
    }
    points[days[-1]] = latest
    return [TimelineEffect(**vars(row), through=day.isoformat()) for day, rows in points.items() for row in rows]
