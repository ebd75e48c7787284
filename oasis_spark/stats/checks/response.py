"""Signs that `dose` is wrong about how producers answer to feedback."""

from itertools import combinations

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Flags, Floats
from oasis_spark.errors import quoted, some
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.response_model import fitted_responses
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.estimators.base import Fallback
from oasis_spark.stats.estimators.dose.estimator import DoseFit, dose_columns
from oasis_spark.stats.exposure.moderators import Moderation
from oasis_spark.stats.specification import Metric, Specification
from oasis_spark.stats.variance.jackknife import z_scores

_MISFIT_ALARM = 0.002  # over all contrasts and metrics
_LARGE_MISFIT = 0.25  # of the effect. In a huge experiment every model has some misfit that is beyond chance
_DISAGREEING_Z = 2.0
_LARGE_SHARE = 0.2  # of the mixture. It may be real, or due to a hidden quality that one kind reveals
_LARGE_DISAGREEMENT = 0.5  # of the effect


WARNINGS = declare(
    Code(
        "curve_does_not_fit",
        Action.WITHHOLD,
        meaning="The correction predicts how producers respond to feedback, and the experiment contradicts it.",
        cure="Try `estimate.moderators` and `feedback.values`, and see whether `unadjusted` points the same way.",
        page="producers.md#producers-differ",
    ),
    Code(
        "feedback_kinds_disagree",
        Action.WITHHOLD,
        meaning="The effect depends on which kind of feedback producers answer to, and the data cannot tell.",
        cure="Read out with each kind alone in `feedback.values`, and launch only if all are acceptable.",
        page="producers.md#several-kinds-of-feedback",
    ),
)


def _largest_effects(fit: DoseFit) -> Floats:
    assert not isinstance(fit.means, Fallback)
    return np.abs(fit.means.value[1:] - fit.means.value[0]).max(axis=0)


def _listed(metrics: list[Metric], columns: Flags) -> list[str]:
    return [metric.name for metric in metrics if columns[metric.columns].any()]


def check_fit(readout: Readout, spec: Specification) -> list[Notice]:
    """A response of the right shape leaves nothing that a randomised contrast can explain."""
    failed = []
    for fit, metrics in fitted_responses(readout, spec):
        curves = fit.by_arm[:1] if fit.observed else fit.by_arm
        if not (parts := [curve.misfits for curve in curves if curve.misfits is not None and curve.misfits.size]):
            continue
        misfits = np.concatenate(parts, axis=1)
        critical = scipy.stats.norm.isf(_MISFIT_ALARM / 2 / (misfits.shape[1] * len(spec.metrics)))
        clear, large = (
            np.abs(z_scores(misfits)[0]) > critical,
            np.abs(misfits[0]) > _LARGE_MISFIT * _largest_effects(fit),
        )
        failed += _listed(metrics, (clear & large).any(axis=0))
    if not failed:
        return []
    message = (
        f"The fitted response to feedback does not explain what the experiment's own boosts did to {quoted(failed)}."
        " So the correction may be biased, by more than the interval shows. Producers may differ in a way that it"
        " does not know of, or respond to another kind of feedback."
    )
    return [warn("curve_does_not_fit", message, failed)]


def check_kinds(readout: Readout, spec: Specification, kinds: list[str]) -> list[Notice]:
    """Two kinds give clearly different effects, and the data single out neither."""
    notices = []
    for fit, metrics in fitted_responses(readout, spec):
        if (found := fit.observed) is None:
            continue
        for one, other in combinations(range(len(found.kinds)), 2):
            apart = found.kinds[one].means - found.kinds[other].means
            apart = apart[:, 1:] - apart[:, :1]
            large = np.abs(apart[0]) > _LARGE_DISAGREEMENT * _largest_effects(fit)
            disagree = (large & (np.abs(z_scores(apart)[0]) > _DISAGREEING_Z)).any(axis=0)
            shared = found.shares[0, [one, other]].min(axis=0) > _LARGE_SHARE
            if names := _listed(metrics, disagree & (shared | found.may_be_alone[[one, other]].all(axis=0))):
                message = (
                    f'The effect on {quoted(names)} depends on whether producers answer to "{kinds[one]}" or to'
                    f' "{kinds[other]}", and the data cannot tell which.'
                )
                notices.append(warn("feedback_kinds_disagree", message, names))
    return notices


def _constant_moderators(moderation: Moderation, names: list[str]) -> list[Notice]:
    constant = [f'"{name}"' for name, spread in zip(names, moderation.given.spread, strict=True) if np.isinf(spread)]
    if not constant:
        return []
    message = f"As a moderator, {some(constant)} does nothing, since every producer who has a value has the same one."
    return [warn("traits_unused", message)]


def check(subject: Subject) -> Finding:
    readout, spec, names = subject.readout, subject.spec, subject.names
    constant = _constant_moderators(dose_columns(subject.encoder).moderation, names.moderators)
    return Finding(check_fit(readout, spec) + check_kinds(readout, spec, names.kinds) + constant)
