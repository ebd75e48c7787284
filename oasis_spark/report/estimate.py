"""The summary and the report of a readout.

A reader meets the answer under one name, the total effect. Estimators' names appear only in the detail.
"""

import datetime as dt
from dataclasses import replace
from typing import Any

from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted, some
from oasis_spark.readout.results import Cap, CappedInArm, Diagnostics, Findings, TimelineEffect
from oasis_spark.report.answer import (
    LABELS,
    TOTAL_EFFECT,
    Comparison,
    answer_lines,
    comparisons,
    correction_sentence,
    total_of,
    withheld_comparisons,
)
from oasis_spark.report.reporter import checklist, reporter_of
from oasis_spark.report.segments import (
    MOST_BARS,
    OPEN_CARDS,
    leading,
    place_bars,
    segment_cards,
    segment_details,
    segment_sentences,
    segment_table,
)
from oasis_spark.report.text import MOST_CHARTS, Summary, TextTable, input_lines, p_value, render
from oasis_spark.report.weeks import cost_details, cost_sentence, week_panels, week_sentences
from oasis_spark.stats.checks import ALARM
from oasis_spark.stats.effects import Effect, direction, interval, lift_interval
from oasis_spark.stats.estimators import NETWORK, Classic, descriptions

MOST_CARDS = 600
_SUMMARY_ROWS = 30  # of the segments
_SUMMARY_COURSES = 3  # of the timeline
_LEGEND = (
    "The total effect is what a launch to everyone would do. The network effect is the part of it that an ordinary A/B"
    " test misses."
)


def _estimator_name(row: Effect) -> str:
    return f"{row.estimator} (as {row.method})" if row.fell_back else row.estimator


def _effects_table(found: Findings) -> TextTable:
    rows = []
    for row in found.effects:
        is_withheld = row.metric in found.diagnostics.withheld
        if is_withheld or row.headline or row.estimator in LABELS:
            label = TOTAL_EFFECT if row.headline else _estimator_name(row) if is_withheld else LABELS[row.estimator]
            figures = number(row.effect, True), interval(row), percent(row.lift, True), p_value(row.p_adjusted)
            rows.append([row.metric, row.arm, label, *figures])
    confidence = found.diagnostics.settings.confidence
    return TextTable(
        ["Metric", "Arm", "Estimate", "Effect", f"{confidence * 100:g}% interval", "Lift", "Adjusted p"], rows, 3
    )


def _what_was_read(found: Findings) -> list[str]:
    diagnostics, reporter = found.diagnostics, reporter_of(found.kind)
    runs, period, columns = diagnostics.runs, diagnostics.period, diagnostics.columns
    metrics = [
        f"{name} ({columns.aggregates[name]})" if name in columns.aggregates else name
        for name in dict.fromkeys(row.metric for row in found.effects)
    ]
    end = f"through {period.last_day}" if period.last_day else "on, with no estimate.last_day"
    lines = [
        f"Read out over {counted(len(runs), 'run')} from {period.first_day} {end}.",
        f"Metrics: {some(metrics, 20)}."
        + (f" Covariates: {some(columns.covariates, 20)}." if columns.covariates else ""),
        *input_lines(diagnostics.counts.to_dict()),
        *ledger_lines(diagnostics),
    ]
    lines += reporter.input_lines(found)
    default = next(iter(found.kind.estimators))
    if others := sorted({row.method for row in found.effects if row.headline} - {default}):
        lines.append(f"The total effect is estimated by {' and '.join(others)}, in place of the default, {default}.")
    if columns.left_out:
        lines.append(f"Columns left out: {some([f'{name} ({why})' for name, why in columns.left_out.items()], 20)}.")
    lines += value_lines(diagnostics)
    if diagnostics.newcomers is not None:
        lines.append(
            f"The effects include {counted(diagnostics.newcomers, 'newcomer')}, whom the first run did not know."
        )
    for step in (step for step in diagnostics.steps if step.is_main):
        lines.append(f"The counts of members and rows are those of the main step of traffic, from {step.first_day}.")
    return lines + reporter.model_lines(found) + segment_details(diagnostics.segments) + cost_details(found)


def estimate_summary(found: Findings) -> Summary:
    cards, confidence = segment_cards(found), found.diagnostics.settings.confidence
    details, results = _what_was_read(found), comparisons(found)
    if found.diagnostics.withheld:
        details.insert(0, "Figures under an estimator's own name are no total effect. They are for finding the cause.")
    if results:
        details[:0] = filter(None, [_LEGEND, correction_sentence(results[0], found) if len(results) == 1 else None])
    more = [segment_table(leading(cards, _SUMMARY_ROWS), confidence)] if cards else []
    if changing := [rows for rows in courses(found)[:_SUMMARY_COURSES] if len(rows) > 1]:
        more.append(timeline_table(changing, confidence))
    lines = [
        *answer_lines(found),
        *segment_sentences(cards),
        *week_sentences(found),
        *filter(None, [cost_sentence(found)]),
    ]
    verdicts = found.decision.arms if found.decision else []
    return Summary(lines, _effects_table(found), details, found.diagnostics.warnings, verdicts, more)


def _card(rows: Comparison, found: Findings) -> dict[str, Any]:
    total = total_of(rows)
    parts = {LABELS[name]: rows[name] for name in (Classic.name, NETWORK) if name in rows}
    bars, zero = place_bars(parts | {TOTAL_EFFECT: total})
    return {
        "total": total,
        "direction": direction(total, found.diagnostics.settings.confidence),
        "outcome": found.outcome(total),
        "is_lower_better": found.is_lower_better(total.metric),
        "bars": bars,
        "zero": zero,
        "correction": correction_sentence(rows, found),
    }


def _every_estimator(results: list[Comparison]) -> TextTable:
    cells = [
        [
            row.metric[:80],
            row.arm[:80],
            _estimator_name(row),
            number(row.control_mean),
            number(row.effect, True),
            interval(row),
            p_value(row.p_adjusted),
        ]
        for rows in results
        for row in rows.values()
    ]
    return TextTable(["Metric", "Arm", "Estimator", "Control mean", "Effect", "Interval", "Adjusted p"], cells, 3)


def _arms_table(diagnostics: Diagnostics, further: dict[str, list[str]]) -> TextTable:
    rows = [
        [arm, f"{sizes.measured:,}", f"{sizes.shadow:,}", *(cells[k] for cells in further.values())]
        for k, (arm, sizes) in enumerate(diagnostics.groups.items())
    ]
    return TextTable(["Arm", "Measured members", "Shadow members", *further], rows)


def _sizes_sentence(diagnostics: Diagnostics) -> str:
    ratio = diagnostics.sample_ratio
    furthest = max(abs(seen / wanted - 1) for seen, wanted in zip(ratio.observed, ratio.expected, strict=True))
    return (
        f"Counted in {ratio.unit}s, no group is more than {percent(furthest)} from its share. The p-value is"
        f" {p_value(ratio.p_value)}, and the check fails below {ALARM:g}."
    )


def _balance_table(diagnostics: Diagnostics) -> TextTable:
    features = [
        [
            found.trait[:80],
            f"{abs(found.difference):.3f}",
            f"{found.allowed:.3f}",
            "fails" if found.p_value < ALARM else "passes",
        ]
        for found in diagnostics.balance
    ]
    return TextTable(["Feature", "Widest difference", "Fails at", "Result"], features)


def estimate_report(found: Findings) -> str:
    diagnostics, confidence = found.diagnostics, found.diagnostics.settings.confidence
    by_segment, results = leading(segment_cards(found), MOST_BARS), comparisons(found)
    shown = sorted(results, key=lambda rows: not found.outcome(total_of(rows)))[:MOST_CARDS]
    summary, reporter = estimate_summary(found), reporter_of(found.kind)
    folded = reporter.folded_warnings(found)
    # The first screen gives no warning twice, and none about an estimator that nobody is deciding by.
    said = {reason for verdict in summary.verdicts for reason in verdict.reasons}
    on_top = [warning for warning in summary.warnings if warning not in folded and warning.message not in said]
    return render(
        "estimate",
        reporter.package,
        detail_template=reporter.detail_template,
        diagnostics=diagnostics,
        summary=replace(summary, warnings=on_top),
        has_totals=found.has_totals,
        confidence=f"{confidence * 100:g}%",
        cards=[_card(rows, found) for rows in shown],
        hidden=len(results) - len(shown),
        checklist=checklist(found),
        segment_cards=by_segment,
        open_cards=OPEN_CARDS,
        segment_table=segment_table(by_segment, confidence),
        timeline=timeline_panels(courses(found), diagnostics.period.first_day, confidence),
        weeks=week_panels(found),
        everything=_every_estimator((shown + withheld_comparisons(found))[:MOST_CARDS]),
        estimators=descriptions({row.estimator for row in found.effects}, found.kind.estimators),
        ledger=ledger_table(diagnostics),
        days=day_charts(diagnostics),
        arms=_arms_table(diagnostics, reporter.arm_columns(found)),
        sizes=_sizes_sentence(diagnostics),
        balance=_balance_table(diagnostics),
        folded_warnings=folded,
        what_was_read=_what_was_read(found),
        **reporter.detail(found),
    )


# ----------------------------------------------------------------------------------------------------------------------
# What a readout did to its tables: what the caps removed, what became of each row, and the rows of each day.

_REASONS = {
    "outside_period": "outside the period",
    "no_time": "with no time",
    "empty_array": "with an empty array",
    "copy": "copied",
    "self_loop": "from a member to itself",
    "unknown_id": "under an unknown id",
    "outside_arms": "outside the arms",
    "outside_population": "outside the population",
}
_MOST_CAPS = 5
_MOST_ARMS = 3  # that get a chart, each beside the control


def _what_was_capped(found: CappedInArm) -> str:
    parts = []
    if found.lowered:
        parts.append(f"took {number(found.removed)} from {counted(found.lowered, 'member')}")
    if found.raised:
        parts.append(f"added {number(found.added)} to {counted(found.raised, 'member')}")
    return " and ".join(parts) or "changed nothing"


def _cap_sentence(cap: Cap) -> str:
    arms = [f'in arm "{arm}" it {_what_was_capped(found)}' for arm, found in list(cap.arms.items())[: 1 + _MOST_ARMS]]
    return f'The cap keeps "{cap.column}" between {number(cap.low)} and {number(cap.high)}: {"; ".join(arms)}.'


def value_lines(diagnostics: Diagnostics) -> list[str]:
    """Say how members' values differ from the plain sums of their rows."""
    caps, lines = diagnostics.caps, []
    if means := [f'"{name}"' for name, how in diagnostics.columns.aggregates.items() if how == "mean"]:
        lines.append(f"The mean of {some(means)} is over only the members who have a value: there, no row is not 0.")
    lines += map(_cap_sentence, caps[:_MOST_CAPS])
    if len(caps) > _MOST_CAPS:
        lines.append(f"The caps on {counted(len(caps) - _MOST_CAPS, 'more column')} are in diagnostics.json.")
    if diagnostics.settings.winsorize and not caps:
        lines.append("estimate.winsorize capped nothing, since both of each metric's percentiles are the same value.")
    return lines


def ledger_lines(diagnostics: Diagnostics) -> list[str]:
    lines = []
    for name, rows in diagnostics.rows.items():
        dated = f', dated by "{rows.time}"' if rows.time else ""
        left_out = "".join(f"; {count:,} {_REASONS[reason]}" for reason, count in rows.left_out.items())
        lines.append(f"Rows of {name}{dated}: {rows.read:,} read; {rows.used:,} used{left_out}.")
    return lines


def ledger_table(diagnostics: Diagnostics) -> TextTable:
    reasons = [reason for reason in _REASONS if any(reason in rows.left_out for rows in diagnostics.rows.values())]
    cells = [
        [
            name,
            group[:80],
            *(f"{count:,}" for count in (rows.read, rows.used, *(rows.left_out.get(each, 0) for each in reasons))),
        ]
        for name, table in diagnostics.rows.items()
        for group, rows in {"all": table, **table.groups}.items()
    ]
    return TextTable(["Table", "Group", "Read", "Used", *(_REASONS[each].capitalize() for each in reasons)], cells, 2)


def day_charts(diagnostics: Diagnostics) -> list[Any]:
    """Draw each table's rows by day.

    Rows are divided by each group's size, so that groups which lost none lie on one line.
    """
    from oasis_spark.report import charts

    drawn = []
    for table, found in diagnostics.rows_by_day.items():
        (control, *treatments), days = found.arms, list(range(1, len(found.days) + 1))
        for treatment in treatments[:_MOST_ARMS]:
            series = {
                f"{charts.shorten(arm, 16)}, {group}": (days, [count / size for count in rows])
                for arm in (control, treatment)
                for group, rows in found.arms[arm].items()
                if (size := getattr(diagnostics.groups[arm], group))
            }
            title = f"Rows of {table}" + (f": {treatment[:80]}" if len(treatments) > 1 else "")
            drawn.append(charts.lines(title, "Days", "Rows for each member", series, level=0))
    return drawn


# ----------------------------------------------------------------------------------------------------------------------
# The total effect through the end of each run, as a table and as charts.

Courses = list[list[TimelineEffect]]  # each is one metric in one arm, in order of time


def courses(found: Findings) -> Courses:
    """Return each effect's course over time. Those whose last readout is clearest come first."""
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
    """Give each course a chart, unless it has one point, and a table that is narrow enough for a phone."""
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
