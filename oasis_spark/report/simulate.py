"""The summary and the report of a rehearsal or a built-in study."""

import math
from collections.abc import Sequence

from oasis_spark.common.words import number, percent
from oasis_spark.errors import counted
from oasis_spark.notices import Notice
from oasis_spark.report.text import MOST_CHARTS, Summary, TextTable, render
from oasis_spark.stats.estimators import Registry, choose_headline, descriptions
from oasis_spark.stats.power import FAIR_ORACLE, LaunchChance, Need, Performance

# ----------------------------------------------------------------------------------------------------------------------
# What A/A tests on real metrics say of an experiment's size.

_MOST_SENTENCES = 3


def _one_for_each(needs: list[Need]) -> list[Need]:
    """Keep one of the rows that differ only in the wanted lift."""
    return list({(row.metric, row.arm): row for row in needs}.values())


def _sentence(row: Need) -> str:
    subject = f'In arm "{row.arm}", '
    if row.false_alarm_rate is None:
        return f"{subject}{row.metric} does not vary, so it cannot be planned for."
    lift = "no lift of" if row.detectable_lift is None else f"a lift of {percent(row.detectable_lift)} in"
    found = "leads to a launch" if row.plans_for == "verdict" else "is found"
    return (
        f"{subject}{lift} {row.metric} {found} 80% of the time. With no effect, {percent(row.false_alarm_rate)} of"
        f" {counted(row.repeats, 'test')} gave a false alarm."
    )


def planning_lines(needs: list[Need]) -> list[str]:
    rows = _one_for_each(needs)
    if len(rows) <= _MOST_SENTENCES:
        return [_sentence(row) for row in rows]
    lifts = [row.detectable_lift for row in rows if row.detectable_lift]
    if not lifts:
        return ["No lift of any of these metrics would be found 80% of the time."]
    return [
        f"The smallest lifts that are found 80% of the time run from {percent(min(lifts))} to {percent(max(lifts))}."
    ]


def _why_not(row: Need) -> str:
    return "impossible" if row.greatest_lift is not None and row.wanted_lift > row.greatest_lift else "no room"


def planning_tables(needs: list[Need]) -> list[TextTable]:
    """Lay out what the experiment needs.

    The answer comes first, and the arm only if there are several, so that a phone shows it.
    """
    labels = ["Metric", "Arm"] if len({row.arm for row in needs}) > 1 else ["Metric"]

    def named(row: Need, *figures: str) -> list[str]:
        return [*[row.metric[:80], row.arm[:80]][: len(labels)], *figures]

    metrics = [
        named(
            row, percent(row.detectable_lift), percent(row.false_alarm_rate), number(row.mean), percent(row.zero_share)
        )
        for row in _one_for_each(needs)
    ]
    shares = [
        named(
            row,
            percent(row.wanted_lift),
            *(percent(share) if row.fits else _why_not(row) for share in (row.measured_share, row.shadow_share)),
        )
        for row in needs
    ]
    return [
        TextTable([*labels, "Detectable lift", "False alarms", "Mean", "Zeros"], metrics, len(labels)),
        TextTable([*labels, "Wanted lift", "Measured share", "Shadow share"], shares, len(labels)),
    ]


def launch_table(chances: list[LaunchChance]) -> TextTable:
    labels = ["Goal", "Arm"] if len({row.arm for row in chances}) > 1 else ["Goal"]
    rows = [
        [
            *[row.metric[:80], row.arm[:80]][: len(labels)],
            percent(row.wanted_lift),
            row.look or "the end",
            percent(row.chance),
            *(percent(each) if row.fits else "no room" for each in (row.measured_share, row.planned_chance)),
        ]
        for row in chances
        if row.chance is not None
    ]
    headers = ["Wanted lift", "By the look", "Chance of launch", "Planned measured share", "Chance at that share"]
    return TextTable([*labels, *headers], rows, len(labels))


def _refusals(rows: list[Performance]) -> list[str]:
    """Say how often a real readout would have given no total effect, in the setting where that was commonest."""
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
            f" in {row.setting}. They move {percent(row.planned_disturbance)} of its scores."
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


def simulate_report(rows: list[Performance], summary: Summary, confidence: float, estimators: Registry) -> str:
    from oasis_spark.report import charts

    settings = list(dict.fromkeys(row.setting for row in rows))[: 3 * MOST_CHARTS]
    boxes = [charts.boxes(setting, [row for row in rows if row.setting == setting]) for setting in settings]
    sentences = descriptions({row.estimator for row in rows}, estimators)
    return render("simulate", summary=summary, boxes=boxes, confidence=confidence, estimators=sentences)
