"""The summary and the report of a rehearsal or a built-in study."""

import math
from collections.abc import Sequence

from oasis_spark.common.figures import number, percent
from oasis_spark.errors import counted
from oasis_spark.notices import Notice
from oasis_spark.report.html import MOST_CHARTS, render
from oasis_spark.report.planning import launch_table, planning_lines, planning_tables
from oasis_spark.report.text import Summary, TextTable
from oasis_spark.stats.estimators import choose_headline, descriptions
from oasis_spark.stats.power.rows import FAIR_ORACLE, LaunchChance, Need, Performance


def _refusals(rows: list[Performance]) -> list[str]:
    """How often a real readout would have given no total effect, in the setting where that was commonest."""
    worst = max(rows, key=lambda row: row.refusal_rate)
    if not worst.refusal_rate:
        return ["Every repeat passed the checks that a real readout must pass."]
    refused = counted(round(worst.refusal_rate * worst.repeats), "repeat")
    sentence = (
        f"In {worst.setting}, a real readout would have given no total effect in {refused} of {worst.repeats:,},"
        f" most often with the warning {worst.refusal_reason}."
    )
    if worst.headlined_coverage is None:
        return [sentence]
    return [f"{sentence} In the others, the intervals cover the truth {percent(worst.headlined_coverage)} of the time."]


def simulation_summary(
    rows: list[Performance],
    warnings: list[Notice],
    confidence: float,
    wanted: str = "dose",
    notes: Sequence[str] = (),
    needs: list[Need] | None = None,
    chances: list[LaunchChance] | None = None,
) -> Summary:
    present = {row.estimator for row in rows}
    compares_designs = "oasis" in present
    lines = []
    headlines = ["oasis", "hybrid", "cluster"] if compares_designs else [choose_headline(wanted, present)]
    for name in headlines:
        mine = [row for row in rows if row.estimator == name]
        worst = min(mine, key=lambda row: row.coverage)
        # Three standard errors, since it is the worst of several.
        holds = worst.coverage >= confidence - max(3 * math.sqrt(confidence * (1 - confidence) / worst.repeats), 0.03)
        least, most = percent(worst.coverage), percent(max(row.coverage for row in mine))
        span = least if least == most else f"{least} to {most}"
        verdict = "hold in every setting" if holds else f"fail in {worst.setting}"
        lines.append(
            f"The {confidence * 100:g}% intervals of {f'the {name} design' if compares_designs else 'the total effect'}"
            f" {verdict}: they cover the truth {span} of the time, over {counted(worst.repeats, 'repeat')}."
        )
    fair = {row.setting: row.rmse for row in rows if row.estimator == FAIR_ORACLE and row.rmse}
    if not compares_designs and (ratios := [row.rmse / fair[row.setting] for row in mine if row.setting in fair]):
        least, most = f"{min(ratios):.1f}", f"{max(ratios):.1f}"
        span = least if least == most else f"{least} to {most}"
        lines.append(f"Its error is {span} times that of a perfect experiment of the same size ({FAIR_ORACLE}).")
    lines += _refusals([row for row in rows if row.estimator in headlines])
    if min(row.repeats for row in rows) < 100:
        lines.append("With under 100 repeats, that is only a rough guide.")
    cells = [
        [
            row.setting,
            row.estimator,
            number(row.true_effect, True),
            number(row.bias, True),
            number(row.rmse),
            percent(row.coverage),
            number(row.detectable_effect),
        ]
        for row in rows
    ]
    table = TextTable(["Setting", "Estimator", "True effect", "Bias", "RMSE", "Coverage", "Detectable"], cells, 2)
    details = ["Detectable is the smallest effect that would be found 80% of the time.", *notes]
    if not compares_designs:
        details.insert(1, f"The total effect is estimated by {headlines[0]}.")
    if row := next((row for row in rows if not math.isclose(row.disturbance, row.planned_disturbance)), None):
        details.append(
            f"Once requests are sorted, the boosts move {percent(row.disturbance)} of the average consumer's attention"
            f" in {row.setting}. The design, which does not sort, expects {percent(row.planned_disturbance)}."
        )
    if needs is None:
        return Summary(lines, table, details, warnings)
    # The detectable lift takes the place of the last column, whose formula does not allow for outliers.
    table = TextTable(table.headers[:-1], [row[:-1] for row in cells], table.labels)
    details[0] = (
        "The shares are for every arm, scaled from those in the settings. Once you choose them, run this again."
    )
    first, *others = [*planning_tables(needs), *([launch_table(chances)] if chances else []), table]
    return Summary(planning_lines(needs) + lines, first, details, warnings, more_tables=others)


def simulate_report(rows: list[Performance], summary: Summary, confidence: float) -> str:
    from oasis_spark.report import charts

    settings = list(dict.fromkeys(row.setting for row in rows))[: 3 * MOST_CHARTS]
    boxes = [charts.boxes(setting, [row for row in rows if row.setting == setting]) for setting in settings]
    estimators = descriptions({row.estimator for row in rows})
    return render("simulate", summary=summary, boxes=boxes, confidence=confidence, estimators=estimators)
