"""The headline through the end of each run, as a table and as charts."""

import datetime as dt
from typing import TYPE_CHECKING

from oasis_spark.estimation.findings import Findings, TimelineEffect
from oasis_spark.figures import number, percent
from oasis_spark.report.html import MOST_CHARTS
from oasis_spark.report.text import TextTable, interval

if TYPE_CHECKING:
    from oasis_spark.report.charts import Chart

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


def timeline_charts(shown: Courses, first_day: str) -> list["Chart"]:
    from oasis_spark.report import charts

    drawn = []
    for rows in shown:
        if len(rows) < 2:
            continue
        days = [(dt.date.fromisoformat(row.through) - dt.date.fromisoformat(first_day)).days + 1 for row in rows]
        # A sum grows with the days, and its lift does not.
        as_lifts = all(row.lift_low is not None for row in rows)
        names = ("lift_low", "lift", "lift_high") if as_lifts else ("ci_low", "effect", "ci_high")
        low, middle, high = ([getattr(row, name) for row in rows] for name in names)
        title, label = f"{rows[0].metric[:80]}: {rows[0].arm[:80]}", "Lift so far" if as_lifts else "Effect so far"
        series, bands = {title: (days, middle)}, {title: (low, high)}
        drawn.append(charts.lines(title, "Days", label, series, percent=as_lifts, level=0, bands=bands))
    return drawn
