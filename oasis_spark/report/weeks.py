"""Each week's own effect, and what the experiment cost its pool, in words and as charts."""

import datetime as dt
from typing import Any

from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted, some
from oasis_spark.readout.results import Findings
from oasis_spark.report.text import MOST_CHARTS, TextTable, lift_or_effect, p_value
from oasis_spark.stats.effects import Effect, direction, interval, lift_interval

_MOST_NAMED = 3


def _by_week(found: Findings) -> dict[tuple[str, str], list[Effect]]:
    """Return the weeks of each metric and arm that has several. Those that clearly change come first."""
    grouped: dict[tuple[str, str], list[Effect]] = {(each.metric, each.arm): [] for each in found.changing}
    for row in found.periods or []:
        if row.headline and not row.fell_back and row.ci_low is not None:
            grouped.setdefault((row.metric, row.arm), []).append(row)
    return {key: rows for key, rows in grouped.items() if len(rows) > 1}


def week_sentences(found: Findings) -> list[str]:
    weeks = _by_week(found)
    return [
        f'The effect of arm "{each.arm}" on {each.metric} differs from week to week. It was'
        f" {lift_or_effect(rows[0])} in the week of {rows[0].first_day}, and {lift_or_effect(rows[-1])} in that of"
        f" {rows[-1].first_day}."
        for each in found.changing[:_MOST_NAMED]
        if (rows := weeks.get((each.metric, each.arm)))
    ]


def week_panels(found: Findings) -> list[dict[str, Any]]:
    from oasis_spark.report import charts

    confidence, panels = found.diagnostics.settings.confidence, []
    start, tests = dt.date.fromisoformat(found.diagnostics.period.first_day), found.diagnostics.weeks
    for (metric, arm), rows in list(_by_week(found).items())[:MOST_CHARTS]:
        weeks = [(dt.date.fromisoformat(str(row.first_day)) - start).days // 7 + 1 for row in rows]
        as_lifts = all(row.lift_low is not None for row in rows)
        low, middle, high = zip(*(row.span(as_lifts) for row in rows), strict=True)
        title, label = f"{metric[:80]}: {arm[:80]}", "Lift" if as_lifts else "Effect"
        chart = charts.lines(
            title, "Week", label, {title: (weeks, middle)}, percent=as_lifts, level=0, bands={title: (low, high)}
        )
        show, span = (percent, lift_interval) if as_lifts else (number, interval)
        cells = [[str(row.first_day), show(value, True), span(row)] for row, value in zip(rows, middle, strict=True)]
        sentence = ""
        for test in (each for each in tests if (each.metric, each.arm) == (metric, arm) and each.p_value):
            verb = "differ" if test.is_clear(confidence) else "are not shown to differ"
            sentence = f"The weeks {verb} (adjusted p: {p_value(test.lift_p_adjusted or test.p_adjusted)})."
        table = TextTable(["Week of", label, f"{confidence * 100:g}% interval"], cells, 0)
        panels.append({"chart": chart, "table": table, "sentence": sentence})
    return panels


def cost_sentence(found: Findings) -> str | None:
    """Say what the pool lost or gained, if that was measured."""
    rows, confidence = (
        [row for row in found.costs or [] if row.effect is not None],
        found.diagnostics.settings.confidence,
    )
    if not rows:
        return None
    clear = [row for row in rows if direction(row, confidence) != "unclear"]
    named = sorted(clear or rows, key=lambda row: (found.outcome(row) != "loses", row.p_value or 1.0))
    listed = some([f"{row.metric} {lift_or_effect(row)} ({lift_interval(row)})" for row in named], _MOST_NAMED)
    if not clear:
        return f"The pool did not clearly differ from consumers who got the plain control: {listed}."
    others = f" It did not clearly differ on {counted(len(rows) - len(clear), 'other metric')}." * (rows != clear)
    return f"The pool differed from consumers who got the plain control: {listed}.{others}"


def cost_details(found: Findings) -> list[str]:
    if found.costs == []:
        return [
            "What the experiment cost the pool was not measured, since its members have far fewer rows than the"
            " control's. To measure it, export the responses for all members."
        ]
    return []
