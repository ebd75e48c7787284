"""The checks that every readout runs, and which metrics they leave without a total effect."""

from collections.abc import Callable, Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.records import Record
from oasis_spark.common.words import fold, number
from oasis_spark.errors import counted, some
from oasis_spark.groups import cells
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import CODES, Notice, enforce, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.effects import Effect, MetricMeans
from oasis_spark.stats.members import PRODUCER_SIDE, Members, Tail
from oasis_spark.stats.newcomers import Newcomers
from oasis_spark.stats.readout import Readout
from oasis_spark.stats.specification import FEW_CLUSTERS, Specification
from oasis_spark.stats.sums import Encoder, Positions, Sums, column_totals, member_counts

# ----------------------------------------------------------------------------------------------------------------------
# What a check is given, and what it returns.


@dataclass(frozen=True)
class Names:
    """What the user calls each thing, in the order of its columns."""

    values: list[str]
    features: list[str]  # the covariates, and then the design's


@dataclass(frozen=True, kw_only=True)
class Subject:
    """A readout, with all that it was made from. A kind of design adds what its own checks need in a subclass."""

    readout: Readout
    sums: Sums
    encoder: Encoder
    spec: Specification
    sample: Members  # of a bounded size
    names: Names
    shares: Floats  # of the hash, for each cell in an arm
    group_sizes: Floats  # for each cell: its clusters in a cluster design, and otherwise its members
    tails: list[Tail]  # for each column of values, before any cap
    winsorized: bool
    ids_of: Callable[[Ints], list[str]]  # the members who have these keys
    uncapped: Readout | None = None  # without `estimate.winsorize`, if that capped anything
    newcomers: Newcomers | None = None  # if any are counted


@dataclass(frozen=True)
class Finding:
    warnings: list[Notice]
    records: dict[str, Any] = field(default_factory=dict)  # for `diagnostics.json`, by key


# ----------------------------------------------------------------------------------------------------------------------
# Checks that the groups are random samples of one population. If they are not, no estimator can be trusted.

ALARM = 0.001  # the p-value below which a check warns
_WHOLE_GROUP = 0.99  # where some group has a row for this share, the table is meant to list everyone


declare(
    Code(
        "sample_ratio_mismatch",
        Action.WITHHOLD,
        meaning="The groups' sizes do not fit their shares.",
        cure="Find out how members were lost or assigned. If `--members` gives the groups, set the arms' shares"
        " to match it.",
    ),
    Code(
        "imbalance",
        Action.WITHHOLD,
        meaning="The groups already differed before the experiment, in a covariate or in their size of audience.",
        cure="Check that the assignment was random, and that the column was recorded before the experiment began.",
    ),
    Code(
        "few_clusters",
        Action.NOTE,
        meaning="An arm has under 20 measured clusters, so its interval is wide and approximate.",
        cure="Use smaller clusters or a larger measured share.",
    ),
)


class SampleRatio(Record):
    unit: str  # "member" or "cluster"
    observed: list[float]  # for each cell that has a share
    expected: list[float]
    p_value: float


class Balance(Record):
    """The balance of one trait, in the group that lies furthest from the whole."""

    trait: str
    z: float
    p_value: float  # allows for the numbers of groups and features
    difference: float  # its mean less that of all the others, in standard deviations of the members
    allowed: float  # the largest such difference that passes the check


def check_sample_ratio(units: Floats, shares: Floats, unit: str) -> tuple[SampleRatio, list[Notice]]:
    """Test the groups' sizes against their shares in the settings, by χ²."""
    used = shares > 0
    expected = units[used].sum() * shares[used] / shares[used].sum()
    p_value = float(scipy.stats.chisquare(units[used], expected).pvalue)
    found = SampleRatio(unit=unit, observed=units[used].tolist(), expected=expected.tolist(), p_value=p_value)
    if not p_value < ALARM:
        return found, []
    message = (
        f"The groups have {', '.join(f'{n:,.0f}' for n in units[used])} {unit}s, where their shares in the"
        f" settings give {', '.join(f'{n:,.0f}' for n in expected)} (p = {p_value:.1g})."
    )
    return found, [warn("sample_ratio_mismatch", message)]


def excess(totals: Floats, counts: Floats) -> tuple[Floats, Floats]:
    """Return how far each group's total of each column lies from its fair share, as z, and the standard error of that
    total.

    `totals` has the shape (buckets, cells, columns), and `counts`, of members, (buckets, cells). With r a total less
    its members' share of everyone's, and π the group's share of the members, the variance of the group's Σ r is the
    larger of:

        common    π (1 − π) Σ r², over all groups
        apart     (1 − π)² Σ r² over the group, plus π² Σ r² over the others

    Buckets hold whole clusters, so both allow for those. The first is too small for a small group that happens to hold
    an outlier, and the second for one that happens to hold none.
    """
    everyone, counts = counts.sum(), counts[..., None]
    share = counts.sum(axis=0) / everyone
    residuals = totals - counts * totals.sum(axis=(0, 1)) / everyone
    own = (residuals**2).sum(axis=0)
    common = share * (1 - share) * own.sum(axis=0)
    apart = (1 - share) ** 2 * own + share**2 * (own.sum(axis=0) - own)
    error = np.sqrt(np.maximum(common, apart)) * (share > 0)
    return np.divide(residuals.sum(axis=0), error, out=np.zeros_like(error), where=error > 1e-6), error


def _p_values(z: Floats) -> Floats:
    """Return two-sided p-values, with Bonferroni's allowance for their number."""
    return np.minimum(2 * scipy.stats.norm.sf(np.abs(z)) * z.size, 1.0)


def equal_shares_p_value(members: Floats) -> float:
    """Test that every group has the same share of each kind of member. The shape is (buckets, cells, kinds)."""
    z, _ = excess(members, members.sum(axis=2))
    return float(_p_values(z[:, :1] if members.shape[2] == 2 else z).min())  # the second of two mirrors the first


def _exact_p_value(members: Floats, with_rows: Floats) -> float:
    """Test each group against the others, by Fisher's test. A χ² test would fail on one absent row in a small group."""
    members, with_rows = members.astype(np.int64), with_rows.astype(np.int64)
    law = scipy.stats.hypergeom(members.sum(), with_rows.sum(), members)
    return min(2 * len(members) * float(np.minimum(law.cdf(with_rows), law.sf(with_rows - 1)).min()), 1.0)


def equal_rates_p_value(members: Floats, marked: Floats, clustered: bool) -> float:
    """Test that every group has the same share of marked members. The shape is (buckets, groups)."""
    if clustered:
        return equal_shares_p_value(np.stack([marked, members - marked], axis=2))
    return _exact_p_value(members.sum(axis=0), marked.sum(axis=0))


def check_response_ratio(members: Floats, with_rows: Floats, with_one_row: Floats | None = None) -> list[Notice]:
    """Warn if some groups are missing from the responses more often than others, on one side of the graph.

    The counts are by cell, or by bucket and cell where whole clusters were assigned. `with_one_row` is by cell,
    in a table where members have several.
    """
    clustered, answered = members.ndim > 1, np.atleast_2d(with_rows).any(axis=0)
    members, with_rows = np.atleast_2d(members)[:, answered], np.atleast_2d(with_rows)[:, answered]
    if not (answered.any() and equal_rates_p_value(members, with_rows, clustered) < ALARM):
        return []
    shares = with_rows.sum(axis=0) / members.sum(axis=0)
    message = (
        f"In one group {shares.min():.1%} of the members have a row of responses, and in another {shares.max():.1%} do."
    )
    # Where rows come from activity and nearly everyone has some, fewer members have none than have just one.
    absent = (members - with_rows).sum(axis=0)
    may_be_inactive = with_one_row is not None and (absent <= 2 * with_one_row[answered] + 3).all()
    if shares.max() >= _WHOLE_GROUP and not may_be_inactive:
        message += " The table seems meant to list everyone, so those rows were lost, and not removed by the treatment."
        return [warn("group_lacks_rows", message)]
    return [warn("response_ratio_mismatch", f"{message} Members with no row count as 0.")]


def check_balance(
    sums: Sums, positions: Positions, names: list[str], arms: list[str]
) -> tuple[list[Balance], list[Notice]]:
    """Compare each group's pre-experiment features with everyone's.

    `names` label the covariates, and then the features.
    """
    columns = np.r_[positions.covariates, positions.log_features]
    totals = column_totals(sums.cross)[..., columns].sum(axis=1)
    counts = member_counts(sums.cross).sum(axis=1)
    everyone, sizes = counts.sum(), counts.sum(axis=0)[:, None]
    z, of_total = excess(totals, counts)
    p_values = _p_values(z)
    squares = sums.cross[..., columns, columns].sum(axis=(0, 1, 2))
    spread = np.sqrt(np.maximum(squares / everyone - (totals.sum(axis=(0, 1)) / everyone) ** 2, 0))
    divisor = spread * sizes * (1 - sizes / everyone)
    error = np.divide(of_total, divisor, out=np.zeros_like(z), where=divisor > 0)  # of a difference
    allowed = error * scipy.stats.norm.isf(ALARM / 2 / max(z.size, 1))
    found, notices = [], []
    for k, name in enumerate(names):
        cell = int(np.abs(z[:, k]).argmax())
        found.append(
            Balance(
                trait=name,
                z=float(z[cell, k]),
                p_value=float(p_values[cell, k]),
                difference=float(z[cell, k] * error[cell, k]),
                allowed=float(allowed[cell, k]),
            )
        )
        if p_values[cell, k] < ALARM:
            message = f'"{name}" is out of balance in {cells.describe(cell, arms)} (z = {z[cell, k]:.1f}).'
            notices.append(warn("imbalance", message))
    return found, notices


def check_cluster_count(clusters: Floats, arms: list[str]) -> list[Notice]:
    measured = clusters[cells.MEASURED]
    if measured.min() >= FEW_CLUSTERS:
        return []
    message = (
        f'Arm "{arms[measured.argmin()]}" has only {measured.min():.0f} measured clusters, so its intervals are'
        " wide and approximate."
    )
    return [warn("few_clusters", message)]


def review_randomisation(subject: Subject) -> Finding:
    spec, sizes = subject.spec, subject.group_sizes
    few = check_cluster_count(sizes, spec.arms) if spec.clustered else []
    sample_ratio, mismatch = check_sample_ratio(sizes, subject.shares, "cluster" if spec.clustered else "member")
    balance, imbalance = check_balance(subject.sums, subject.encoder.positions, subject.names.features, spec.arms)
    return Finding(few + mismatch + imbalance, {"sample_ratio": sample_ratio, "balance": balance})


# ----------------------------------------------------------------------------------------------------------------------
# Whether a few members decide a metric, such as crawlers or one mistyped payment.
#
# Many honest metrics have a long tail, in which each member is a little beyond the next, and the intervals allow for
# that. So the few must both have most of the variance and stand far apart from those who come after them.

_DECISIVE = 0.5  # of the sum of squared deviations over all members
_APART = 20.0  # times as far out as the members who come after them
_MOST, _MOST_SHARE = 100, 0.02  # of the members, that count as a few
_NEXT = 8  # so many more members are passed over, so that the comparison is with an ordinary part of the tail
_ENOUGH_MEMBERS = 30
SHOWN_IDS = 5

declare(
    Code(
        "one_member_decides",
        Action.WITHHOLD,
        meaning="One member or a few, who are unlike all the others, account for over half of a metric's variance.",
        cure="Check their values. If they are bots or errors, leave them out of the table or cap the metric with"
        " `estimate.winsorize`.",
        page="decisions.md#outliers",
        of_means=True,
    ),
)


def few_apart(distances: Floats, shares: Floats, decisive: float, members: float) -> int:
    """Return how many of the first members stand apart and together have a decisive share. It is 0 if none do.

    `distances` are positive, and fall. The middle one of the first k is held against the one at place 2k + 8.
    """
    most = min(_MOST, max(int(_MOST_SHARE * members), 1), len(distances) - 1)
    k = np.arange(1, most + 1)
    after = distances[np.minimum(2 * k + _NEXT, len(distances)) - 1]
    found = k[(shares.cumsum()[: len(k)] > decisive) & (distances[(k - 1) // 2] >= _APART * after)]
    return int(found[0]) if len(found) else 0


def _check_column(subject: Subject, k: int) -> list[Notice]:
    encoder, sides, tail = subject.encoder, subject.spec.has_values[:, k], subject.tails[k]
    by_side, scale = subject.sums.cross.sum(axis=(0, 2))[sides], encoder.values
    count, sampled = member_counts(by_side).sum(), subject.sample.values[sides[subject.sample.side], k]
    if count < _ENOUGH_MEMBERS or np.isnan(sampled).all():
        return []
    mean = column_totals(by_side)[:, encoder.positions.values[k]].sum() / count
    squares = subject.sums.squares[sides, :, k, k].sum() - count * mean**2
    if squares <= 1e-9:
        return []
    typical = sampled[~np.isnan(sampled)] if k in subject.spec.presence else np.nan_to_num(sampled)
    capped = np.clip(tail.values, scale.low[k], scale.high[k])
    distances = np.abs(capped - np.median(typical))
    order = np.argsort(-distances, kind="stable")[: np.count_nonzero(distances)]
    shares = ((capped[order] - scale.centre[k]) / scale.spread[k] - mean) ** 2 / squares
    is_alone = len(order) == 1 and tail.values[order[0]] != 1  # one rare event is no outlier
    if not (few := 1 if is_alone else few_apart(distances[order], shares, _DECISIVE, count)):
        return []
    name, ids = subject.names.values[k], subject.ids_of(tail.keys[order[: min(few, SHOWN_IDS)]])
    message = (
        f'The result of "{name}" is decided by {counted(few, "member")}, with {min(shares[:few].sum(), 1):.0%} of its'
        f" variance. The furthest value is {tail.values[order[0]]:,.6g}. Their ids include {some(ids)}."
    )
    if subject.winsorized and np.isinf(scale.high[k]):
        message += (
            " The cap of estimate.winsorize did not apply, since both of its percentiles are the same value. A"
            " higher one may."
        )
    return [warn("one_member_decides", message, [name])]


def review_outliers(subject: Subject) -> Finding:
    return Finding([warning for k in range(len(subject.tails)) for warning in _check_column(subject, k)])


# ----------------------------------------------------------------------------------------------------------------------
# Whether arms of unequal size need a wider interval than Welch's. `effects.widening` says by how much.

_WORTH_A_WARNING = 1.15


declare(
    Code(
        "unequal_spread",
        Action.NOTE,
        meaning="The smaller of two arms varies much less, so a skewed metric's interval may be too narrow. A"
        " verdict allows for it.",
        cure="Cap the metric with `estimate.winsorize`, or give the arms equal shares.",
        page="decisions.md#unequal-arms",
    ),
)


def check_widening(headlines: dict[str, MetricMeans]) -> list[Notice]:
    widest = {name: float(means.widening.max()) for name, means in headlines.items() if means.widening is not None}
    if not (names := [f'"{name}"' for name, factor in widest.items() if factor > _WORTH_A_WARNING]):
        return []
    message = (
        f"The arms differ in size, and the smaller varies much less in {some(names)}. A skewed metric does that by"
        f" chance, and its interval then needs to be up to {max(widest.values()):.1f} times as wide. A verdict"
        " allows for it."
    )
    return [warn("unequal_spread", message)]


def review_unequal_spread(subject: Subject) -> Finding:
    return Finding(check_widening(subject.readout.headline_means))


# ----------------------------------------------------------------------------------------------------------------------
# Signs that a headline is not the figure that its metric's name suggests.

_CLEAR_P, _CLEAR_Z = 0.05, 3.0
_ERASED_P = 0.005


declare(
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
        of_means=True,
    ),
)


def check_who_has_values(sums: Sums, encoder: Encoder, spec: Specification, names: list[str]) -> list[Notice]:
    """Check, for each mean over the members who have a value, that the arms have the same share of those."""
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
    """Warn where the cap changes an effect's sign.

    A cap is meant to remove noise, so a sign that changes only by chance is no cause for a warning.
    """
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
    """Warn of each metric whose headline is by an estimator that the user did not choose."""
    rows = [row for row in _headlines(effects) if row.method != wanted]
    if not rows:
        return []
    names = list(dict.fromkeys(f'"{row.metric}"' for row in rows))
    message = (
        f"The estimator {wanted} could not be fitted, so {rows[0].method} stands in for it on {some(names, 5)}. A"
        " stand-in can be badly biased."
    )
    return [warn("stand_in", message, [row.metric for row in rows])]


def review_metrics(subject: Subject) -> Finding:
    warnings = check_who_has_values(subject.sums, subject.encoder, subject.spec, subject.names.values)
    warnings += check_stand_ins(subject.readout.effects, subject.spec.options.estimator)
    return Finding(warnings + (check_cap(subject.readout, subject.uncapped) if subject.uncapped else []))


# ----------------------------------------------------------------------------------------------------------------------
# Running the checks.

Check = Callable[[Any], Finding]  # it is given the `Subject`, or the subclass that the kind of design has


def run_checks(subject: Subject, own: Sequence[Check]) -> Finding:
    """Run the checks that every readout has, and a kind of design's `own`.

    Among warnings with the same action, a reader gets them in this order.
    """
    checks: list[Check] = [review_randomisation, *own, review_outliers, review_unequal_spread, review_metrics]
    findings = [check(subject) for check in checks]
    warnings = [warning for finding in findings for warning in finding.warnings]
    return Finding(warnings, {key: record for finding in findings for key, record in finding.records.items()})


# ----------------------------------------------------------------------------------------------------------------------
# From what the checks found to the metrics that get no total effect.


def _with_its_metrics(notice: Notice, spec: Specification, columns: list[str]) -> Notice:
    """Name the metrics that a finding concerns.

    A finding about a column concerns every metric that is made of it, such as a ratio.
    """
    named = {fold(name) for name in notice.metrics or ()}
    metrics = [
        metric.name
        for metric in spec.every_metric
        if metric.percentile is None or not CODES[notice.code].of_means
        if notice.metrics is None or named & {fold(metric.name), *(fold(columns[k]) for k in metric.columns)}
        if PRODUCER_SIDE in spec.sides_of(metric) or not CODES[notice.code].of_producers
    ]
    return replace(notice, metrics=None if len(metrics) == len(spec.every_metric) else metrics)


def settle(notices: Iterable[Notice], spec: Specification, columns: list[str], accept: Collection[str]) -> list[Notice]:
    """Do `enforce`, with each finding's metrics named. One that concerns no metric goes. `columns` name the values."""
    named = [_with_its_metrics(each, spec, columns) for each in notices]
    return enforce((each for each in named if each.metrics != []), accept)
