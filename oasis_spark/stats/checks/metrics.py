"""Signs that a headline is not the figure that its metric's name suggests."""

from collections.abc import Iterable

import numpy as np

from oasis_spark.common.figures import number
from oasis_spark.errors import some
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.checks.randomisation import ALARM, equal_rates_p_value
from oasis_spark.stats.effects.comparison import Effect
from oasis_spark.stats.effects.readout import Readout
from oasis_spark.stats.specification import Specification
from oasis_spark.stats.sums.by_bucket import Sums, column_totals, member_counts
from oasis_spark.stats.sums.encoder import Encoder

_CLEAR_P, _CLEAR_Z = 0.05, 3.0
_ERASED_P = 0.005


WARNINGS = declare(
    Code(
        "mean_population_changed",
        Action.WITHHOLD,
        meaning="A mean is over the members who have a value, and the treatment changed who they are.",
        cure="Its effect mixes a change in the values with a change in who gives them. Judge a total or a rate"
        " over all members too.",
        page="decisions.md#means",
    ),
    Code(
        "cap_changes_result",
        Action.WITHHOLD,
        meaning="Without `estimate.winsorize`, a metric has the other sign or shows harm.",
        cure="Look at the members who were capped. If their values are real, read out without `estimate.winsorize`.",
        page="decisions.md#caps",
    ),
)


def check_who_has_values(sums: Sums, encoder: Encoder, spec: Specification, names: list[str]) -> list[Notice]:
    """For each mean over the members who have a value, whether the arms have the same share of those."""
    notices, scale = [], encoder.values
    for column, presence in spec.presence.items():
        cross = sums.cross[:, spec.has_values[:, column]].sum(axis=1)
        members = member_counts(cross)
        scaled = column_totals(cross)[..., encoder.positions.values[presence]]
        with_value = np.rint(scaled * scale.spread[presence] + members * scale.centre[presence])
        groups = (MEASURED, SHADOW) if spec.has_shadow else (MEASURED,)
        members, with_value = (np.sum([each[:, group] for group in groups], axis=0) for each in (members, with_value))
        if with_value.any() and equal_rates_p_value(members, with_value, spec.clustered) < ALARM:
            shares = with_value.sum(axis=0) / members.sum(axis=0)
            listed = [f'{share:.1%} in arm "{arm}"' for arm, share in zip(spec.arms, shares, strict=True)]
            message = (
                f'"{names[column]}" is a mean over the members who have a value, and the treatment changed who they'
                f" are: {some(listed, 4)}."
            )
            notices.append(warn("mean_population_changed", message, [names[column]]))
    return notices


def _headlines(effects: Iterable[Effect]) -> list[Effect]:
    return [row for row in effects if row.headline]


def check_cap(capped: Readout, uncapped: Readout) -> list[Notice]:
    """A cap is meant to remove noise, so a sign that changes only by chance is no cause for a warning."""
    changed, metrics = [], []
    for after, before in zip(_headlines(capped.effects), _headlines(uncapped.effects), strict=True):
        if after.effect is None or before.effect is None:
            continue
        p_after, p_before = after.p_value or 1.0, before.p_value or 1.0
        # The variance that a cap removes is at least that of the change that it makes.
        removed = max((before.std_error or 0.0) ** 2 - (after.std_error or 0.0) ** 2, 0.0)
        is_clear = p_before < _CLEAR_P or (
            p_after < _CLEAR_P and (after.effect - before.effect) ** 2 > _CLEAR_Z**2 * removed
        )
        is_erased = p_before < _ERASED_P and p_after > _CLEAR_P and abs(after.effect) < abs(before.effect) / 2
        if is_erased or (is_clear and after.effect * before.effect < 0):
            span = f"from {number(before.effect, True)} to {number(after.effect, True)}"
            changed.append(f'"{after.metric}" in arm "{after.arm}" {span}')
            metrics.append(after.metric)
    message = f"The cap of estimate.winsorize changes the effect on {some(changed, 5)}."
    return [warn("cap_changes_result", message, metrics)] if changed else []


def check_stand_ins(effects: Iterable[Effect], wanted: str) -> list[Notice]:
    """Whether the headline of any metric is by an estimator that the user did not choose."""
    rows = [row for row in _headlines(effects) if row.method != wanted]
    if not rows:
        return []
    names = list(dict.fromkeys(f'"{row.metric}"' for row in rows))
    message = (
        f"The estimator {wanted} could not be fitted, so {rows[0].method} stands in for it on {some(names, 5)}. A"
        " stand-in can be badly biased."
    )
    return [warn("stand_in", message, [row.metric for row in rows])]


def check(subject: Subject) -> Finding:
    warnings = check_who_has_values(subject.sums, subject.encoder, subject.spec, subject.names.values)
    warnings += check_stand_ins(subject.readout.effects, subject.spec.options.estimator)
    return Finding(warnings + (check_cap(subject.readout, subject.uncapped) if subject.uncapped else []))
