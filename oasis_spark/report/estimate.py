"""The summary and the report of a readout.

A reader meets the answer under one name, the total effect. Estimators' names appear only in the detail.
"""

from dataclasses import replace
from typing import Any

from oasis_spark.common.figures import number, percent
from oasis_spark.errors import counted, some
from oasis_spark.readout.results.diagnostics import Diagnostics
from oasis_spark.readout.results.findings import Findings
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
from oasis_spark.report.bars import place_bars
from oasis_spark.report.checklist import checklist
from oasis_spark.report.html import render
from oasis_spark.report.inputs import day_charts, ledger_lines, ledger_table, value_lines
from oasis_spark.report.response import curve_charts, response_lines, slope_charts
from oasis_spark.report.segments import (
    MOST_BARS,
    OPEN_CARDS,
    leading,
    segment_cards,
    segment_details,
    segment_sentences,
    segment_table,
)
from oasis_spark.report.text import Summary, TextTable, input_lines, p_value
from oasis_spark.report.timeline import courses, timeline_panels, timeline_table
from oasis_spark.report.weights import side_warnings, weight_charts, weights_table
from oasis_spark.stats.checks.randomisation import ALARM
from oasis_spark.stats.effects.comparison import Effect, direction, interval
from oasis_spark.stats.estimators import descriptions
from oasis_spark.stats.estimators.classic import Classic
from oasis_spark.stats.estimators.dose.estimator import Dose
from oasis_spark.stats.estimators.network import NETWORK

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
    diagnostics = found.diagnostics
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
    if diagnostics.new_edges and diagnostics.new_edges.share:
        share = percent(diagnostics.new_edges.share)
        lines.append(f"New edges: about {share} of the feedback is on pairs that the design's log did not have.")
    if others := sorted({row.method for row in found.effects if row.headline} - {Dose.name}):
        lines.append(f"The total effect is estimated by {' and '.join(others)}, in place of the default, {Dose.name}.")
    if columns.left_out:
        lines.append(f"Columns left out: {some([f'{name} ({why})' for name, why in columns.left_out.items()], 20)}.")
    return lines + value_lines(diagnostics) + response_lines(diagnostics) + segment_details(diagnostics.segments)


def estimate_summary(found: Findings) -> Summary:
    cards, confidence = segment_cards(found), found.diagnostics.settings.confidence
    details, results = _what_was_read(found), comparisons(found)
    if found.diagnostics.withheld:
        details.insert(0, "Figures under an estimator's own name are no total effect. They are for finding the cause.")
    if results:
        details[:0] = filter(None, [_LEGEND, correction_sentence(results[0]) if len(results) == 1 else None])
    more = [segment_table(leading(cards, _SUMMARY_ROWS), confidence)] if cards else []
    if changing := [rows for rows in courses(found)[:_SUMMARY_COURSES] if len(rows) > 1]:
        more.append(timeline_table(changing, confidence))
    lines, verdicts = answer_lines(found) + segment_sentences(cards), found.decision.arms if found.decision else []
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
        "correction": correction_sentence(rows),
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


def _arms_table(diagnostics: Diagnostics) -> TextTable:
    rows = [
        [
            arm,
            f"{sizes.measured:,}",
            f"{sizes.shadow:,}",
            number(diagnostics.instruments[arm].first_stage_f if arm in diagnostics.instruments else None),
        ]
        for arm, sizes in diagnostics.groups.items()
    ]
    return TextTable(["Arm", "Measured members", "Shadow members", "Signal strength"], rows)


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
    summary, folded = estimate_summary(found), side_warnings(diagnostics)
    # The first screen gives no warning twice, and none about an estimator that nobody is deciding by.
    said = {reason for verdict in summary.verdicts for reason in verdict.reasons}
    on_top = [warning for warning in summary.warnings if warning not in folded and warning.message not in said]
    return render(
        "estimate",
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
        everything=_every_estimator((shown + withheld_comparisons(found))[:MOST_CARDS]),
        estimators=descriptions({row.estimator for row in found.effects}),
        curves=curve_charts(diagnostics),
        slopes=slope_charts(diagnostics),
        ledger=ledger_table(diagnostics),
        days=day_charts(diagnostics),
        arms=_arms_table(diagnostics),
        sizes=_sizes_sentence(diagnostics),
        balance=_balance_table(diagnostics),
        weights=weights_table(diagnostics),
        densities=weight_charts(diagnostics),
        folded_warnings=folded,
        what_was_read=_what_was_read(found),
    )
