"""The plan that a verdict follows, and how it differs from the one that the design recorded."""

import json
from typing import Any

from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.experiment import Experiment
from oasis_spark.readout.responses import Responses
from oasis_spark.stats.verdict import Rules

# The settings under [estimate] that could be tried in turn until one gives the wanted verdict.
_ANALYSIS = (
    *("estimator", "confidence", "winsorize", "aggregate", "ratios", "percentiles"),
    *("covariates", "moderators", "newcomers", "include_shadow", "seed"),
)


def decision_rules(config: Config, responses: Responses) -> Rules | None:
    settings, problems = config.decision, []
    if settings is None:
        return None
    metrics = [metric.name for metric in (*responses.roles.metrics, *responses.roles.percentiles)]

    def own(name: str, key: str) -> str:
        found = name if name in metrics else next((each for each in metrics if fold(each) == fold(name)), None)
        if found is None:
            problems.append(
                f'decision.{key} has "{name}", which is no metric of {responses.label} (those are:'
                f" {some(metrics, 20)}).{suggestion(name, metrics)} Correct it, or list it in estimate.metrics."
            )
        return found or name

    rules = Rules(
        goals=list(dict.fromkeys(own(name, "goals") for name in settings.goals)),
        margins={own(name, "margins"): margin for name, margin in settings.margins.items()},
        lower_is_better=[own(name, "lower_is_better") for name in settings.lower_is_better],
        looks=sorted(set(settings.looks)),
        confidence=config.estimate.confidence,
        ignored=[own(name, "ignore") for name in settings.ignore],
    )
    if both := [name for name in rules.ignored if name in rules.named]:
        problems.append(f'decision.ignore has "{both[0]}", which [decision] also judges. Keep one of the two.')
    if problems:
        raise InputError(*problems)
    return rules


def with_due_looks(rules: Rules, experiment: Experiment) -> Rules:
    """Keep the looks that this readout can have. Only an end that was planned may stand in for a look after it."""
    if rules.looks and rules.looks[0] < experiment.began:
        raise InputError(
            f"decision.looks has {rules.looks[0]}, before the first run ({experiment.began}). Give later days."
        )
    ending = experiment.ending
    return rules.within(experiment.start, ending.last_day if ending and ending.was_planned else None)


def _plan(config: Config) -> dict[str, Any]:
    settings = config.recorded()
    plan = {f"decision.{key}": value for key, value in settings["decision"].items()}
    return plan | {f"estimate.{key}": settings["estimate"].get(key) for key in _ANALYSIS}


def _meaning(value: Any) -> Any:
    """Strip a setting of what makes no difference: order, letter case, and the ways to leave it empty."""
    if isinstance(value, dict):
        return {fold(key): each for key, each in value.items()} or None
    if isinstance(value, list):
        return {fold(each) for each in value} or None
    return value or None


def _shown(value: Any) -> str:
    return "unset" if value in (None, [], {}) else json.dumps(value, ensure_ascii=False)


def plan_changes(experiment: Experiment) -> list[str] | None:
    """Return a clause for each change to the plan, or None if there is no plan or no run recorded one."""
    planned = next((run.manifest for run in experiment.history if run.manifest.config.decision), None)
    if planned is None or experiment.config.decision is None:
        return None
    then, now = _plan(planned.config), _plan(experiment.config)
    changes = (
        [] if planned is experiment.origin.manifest else [f"the first run had none, until that of {planned.as_of}"]
    )
    return changes + [
        f"{key} was {_shown(then[key])} and is now {_shown(now[key])}"
        for key in then
        if _meaning(then[key]) != _meaning(now[key])
    ]


def plan_warnings(experiment: Experiment) -> list[Notice]:
    changes = plan_changes(experiment)
    return [warn("plan_changed", f"The plan was changed after the start: {'; '.join(changes)}.")] if changes else []
