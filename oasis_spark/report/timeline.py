"""The total effect through the end of each run, as a table and as charts."""

import datetime as dt
from typing import Any

from oasis_spark.common.figures import number, percent
from oasis_spark.readout.results.findings import Findings, TimelineEffect
from oasis_spark.report.html import MOST_CHARTS
from oasis_spark.report.text import TextTable
from oasis_spark.stats.effects.comparison import interval, lift_interval

Courses = list[list[TimelineEffect]]  # each is one metric in one arm, in order of time


def courses(found: Findings) -> Courses:
    """Those whose last readout is clearest come first."""
    grouped: dict[tuple[str, str], list[TimelineEffect]] = {}
    for row in found.timeline or []:
        if row.headline and row.ci_low is not None:
            grouped.setdefault((row.metric, row.arm), []).append(row)
    return sorted(grouped.values(), key=lambda rows: rows[-1].p_value or 1.0)[:MOST_CHARTS]


def timeline_table(shown: Courses, confidence: float) -> TextTable:
    rows = [
        [row.metric[:80], row.arm[:80], row.through, number(row.effect, True), interval(row), percent(row.lift, True)]
        for course in shown
        for row in course
    ]
    return TextTable(["Metric", "Arm", "Through", "Effect", f"{confidence * 100:g}% interval", "Lift"], rows, 2)


def timeline_panels(shown: Courses, first_day: str, confidence: float) -> list[dict[str, Any]]:
    """A chart for each, unless it has one point, and a table that is narrow enough for a phone."""
    from oasis_spark.report import charts

    panels = []
    for rows in shown:
        days = [(dt.date.fromisoformat(row.through) - dt.date.fromisoformat(first_day)).days + 1 for row in rows]
        # A sum grows with the days, and its lift does not.
        as_lifts = all(row.lift_low is not None for row in rows)
        low, middle, high = zip(*(row.span(as_lifts) for row in rows), strict=True)
        title, label = f"{rows[0].metric[:80]}: {rows[0].arm[:80]}", "Lift" if as_lifts else "Effect"
        chart = charts.Chart(title)
        if len(rows) > 1:
            series, bands = {title: (days, middle)}, {title: (low, high)}
            chart = charts.lines(title, "Days", f"{label} so far", series, percent=as_lifts, level=0, bands=bands)
        show, span = (percent, lift_interval) if as_lifts else (number, interval)
        cells = [[row.through, show(value, True), span(row)] for row, value in zip(rows, middle, strict=True)]
        panels.append(
            {"chart": chart, "table": TextTable(["Through", label, f"{confidence * 100:g}% interval"], cells, 0)}
        )
    return panels
