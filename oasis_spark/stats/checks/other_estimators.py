"""How `dose` compares with the other estimators: whether it is far noisier, and whether they disagree."""

import math

from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.curve_sample import check_feedback_curve
from oasis_spark.stats.effects.comparison import Effect
from oasis_spark.stats.estimators.dose.estimator import Dose
from oasis_spark.stats.estimators.importance.estimator import Importance
from oasis_spark.stats.estimators.unadjusted import Unadjusted

NOISY = 2.0  # times the standard error without a correction


WARNINGS = declare(
    Code(
        "estimators_disagree",
        Action.NOTE,
        meaning="`dose` and `importance` differ by more than chance.",
        cure="Prefer `dose`, and rehearse both with `oasis simulate`.",
    ),
)


def _beside(effects: list[Effect], other: str) -> list[tuple[Effect, Effect]]:
    """Each row in which dose did not fall back, with another estimator's row for the same metric and arm."""
    theirs = {(row.metric, row.arm): row for row in effects if row.estimator == other}
    return [(row, theirs[row.metric, row.arm]) for row in effects if theirs and row.method == Dose.name]


def check_precision(effects: list[Effect]) -> list[Notice]:
    """Instruments can pass the F test and still span too little of the way to the targets."""
    ratios = [
        (dose.std_error / plain.std_error, dose.metric)
        for dose, plain in _beside(effects, Unadjusted.name)
        if dose.std_error and plain.std_error
    ]
    ratio, metric = max(ratios, default=(0.0, ""))
    if ratio <= NOISY:
        return []
    message = (
        f'On "{metric}", the correction makes the interval {ratio:.1f} times as wide. It has to reach far beyond the'
        " random variation that it was learnt from. The interval is still valid."
    )
    return [warn("noisy_correction", message)]


def check_agreement(effects: list[Effect]) -> list[Notice]:
    apart = []
    for dose, other in _beside(effects, Importance.name):
        if dose.effect is None or other.effect is None or not dose.std_error or not other.std_error:
            continue
        if abs(dose.effect - other.effect) > 2.5 * math.hypot(dose.std_error, other.std_error):
            apart.append(dose)
    if not apart:
        return []
    more = f" and in {len(apart) - 1} more" if len(apart) > 1 else ""
    message = (
        f'The estimators dose and importance disagree on "{apart[0].metric}" in arm "{apart[0].arm}"{more}. That'
        " is expected where better producers get more exposure, which biases importance."
    )
    return [warn("estimators_disagree", message)]


def check(subject: Subject) -> Finding:
    effects = subject.readout.effects
    _, small_sample = check_feedback_curve(subject.readout, subject.curve_sample_share)
    noisy = [] if small_sample else check_precision(effects)  # a small sample would already explain a wide interval
    return Finding(noisy + check_agreement(effects))
