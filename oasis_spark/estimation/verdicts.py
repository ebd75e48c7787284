"""What a verdict takes from the settings, and from the readout's checks."""

import datetime as dt

from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.estimation.census import Census
from oasis_spark.estimation.diagnostics import Diagnostics
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.estimation.findings import trusted_headlines
from oasis_spark.estimation.responses import Responses
from oasis_spark.inference.decision import PartialView, Rules
from oasis_spark.inference.effects import direction
from oasis_spark.inference.members import PRODUCER_SIDE
from oasis_spark.inference.plan import AnalysisPlan
from oasis_spark.inference.readout import Readout
from oasis_spark.inference.segments import SegmentEffect
from oasis_spark.tables.sniff import fold

_FAILED_CHECKS = ("sample_ratio_mismatch", "imbalance", "boosts_not_served")
_WHOLE_GROUP = 0.99  # where some group has a row for this share, the table is meant to list everyone
# These leave a verdict standing, but can bias the headline that it rests on.
_DOUBTS = (
    *("response_ratio_mismatch", "no_feedback", "no_feedback_curve", "new_edges", "pilot_targets", "weak_instruments"),
    *("population_after_pilot", "rows_outside_period", "run_after_responses", "one_member_decides", "few_clusters"),
    *("ids_barely_shared", "shadow_responses_missing", "shadow_feedback_missing", "timeline_feedback_undated"),
    *("new_producers", "curve_does_not_fit", "feedback_kinds_disagree", "supply_changes"),
)


def decision_rules(experiment: Experiment, responses: Responses) -> Rules | None:
    settings, problems = experiment.config.decision, []
    if settings is None:
        return None
    metrics = [metric.name for metric in responses.roles.metrics]

    def own(name: str, key: str) -> str:
        found = name if name in metrics else next((each for each in metrics if fold(each) == fold(name)), None)
        if found is None:
            problems.append(
                f'decision.{key} has "{name}", which is no metric of {responses.table.label} (those are:'
                f" {some(metrics, 20)}).{suggestion(name, metrics)} Correct it, or list it in estimate.metrics."
            )
        return found or name

    rules = Rules(
        goals=list(dict.fromkeys(own(name, "goals") for name in settings.goals)),
        margins={own(name, "margins"): margin for name, margin in settings.margins.items()},
        lower_is_better=[own(name, "lower_is_better") for name in settings.lower_is_better],
        looks=sorted(set(settings.looks)),
        confidence=experiment.config.estimate.confidence,
    )
    if rules.looks and rules.looks[0] < experiment.first.date:
        problems.append(
            f"decision.looks has {rules.looks[0]}, before the first run ({experiment.first.as_of}). Give later days."
        )
    if problems:
        raise InputError(*problems)
    return rules


def faults(diagnostics: Diagnostics, census: Census) -> list[str]:
    """Sentences on why no verdict can be given."""
    failed = list(_FAILED_CHECKS)
    answered = census.with_rows > 0
    if (census.with_rows[answered] / census.members[answered]).max() >= _WHOLE_GROUP:
        failed.append("response_ratio_mismatch")  # rows were lost, since no treatment took them away
    found = [warning.message for warning in diagnostics.warnings if warning.code in failed]
    if diagnostics.untrusted:
        found.insert(0, f"No estimator can be trusted here: {'; '.join(diagnostics.untrusted)}.")
    return found


def partial_view(diagnostics: Diagnostics, plan: AnalysisPlan, readout: Readout) -> PartialView:
    arms = diagnostics.new_producers.moved_by if diagnostics.new_producers else []
    metrics = [metric.name for metric in plan.metrics if PRODUCER_SIDE in plan.sides_of(metric)]
    return PartialView(arms, metrics, readout.classic_means)


def caveats(
    arm: str, diagnostics: Diagnostics, segments: list[SegmentEffect] | None, rules: Rules, last_row: dt.date | None
) -> list[str]:
    """Sentences to read before acting on a verdict."""
    losers = [
        f'{row.segment} "{row.level}" on "{row.metric}"'
        for row in trusted_headlines(segments, diagnostics)
        if row.arm == arm and row.metric in rules.named
        if direction(row, rules.confidence) == ("up" if row.metric in rules.lower_is_better else "down")
    ]
    found = [f"Segments have no say in the verdict, but these clearly lose: {some(losers, 5)}."] if losers else []
    last_day = diagnostics.settings.last_day
    if last_row and (look := rules.latest_look(last_day)) and last_row < look:
        found.append(
            f"The last row of responses is dated {last_row}. If more are to come, the look of {look} is not yet due."
        )
    if doubts := list(dict.fromkeys(warning.code for warning in diagnostics.warnings if warning.code in _DOUBTS)):
        found.append(f"Before you act, read the warnings that bear on it: {', '.join(doubts)}.")
    return found
