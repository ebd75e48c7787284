"""Checks that the groups are random samples of one population. If they are not, no estimator can be trusted."""

import numpy as np
import scipy  # which loads scipy.stats, a second's work, only once it is used

from oasis_spark.common.arrays import Floats
from oasis_spark.common.records import Record
from oasis_spark.groups import cells
from oasis_spark.notices import Notice, warn
from oasis_spark.notices.catalogue import Action, Code, declare
from oasis_spark.stats.checks.base import Finding, Subject
from oasis_spark.stats.effects.enough import FEW_CLUSTERS
from oasis_spark.stats.sums.by_bucket import Sums, column_totals, member_counts
from oasis_spark.stats.sums.encoder import Positions

ALARM = 0.001  # the p-value below which a check warns
_WHOLE_GROUP = 0.99  # where some group has a row for this share, the table is meant to list everyone


WARNINGS = declare(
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
    """Of the group that lies furthest from the whole."""

    trait: str
    z: float
    p_value: float  # allows for the numbers of groups and features
    difference: float  # its mean less that of all the others, in standard deviations of the members
    allowed: float  # the largest such difference that passes the check


def check_sample_ratio(units: Floats, shares: Floats, unit: str) -> tuple[SampleRatio, list[Notice]]:
    """A χ² test of the groups' sizes against their shares in the settings."""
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
    """How far each group's total of each column lies from its fair share, as z, and the standard error of that total.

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
    """Two-sided, with Bonferroni's allowance for their number."""
    return np.minimum(2 * scipy.stats.norm.sf(np.abs(z)) * z.size, 1.0)


def equal_shares_p_value(members: Floats) -> float:
    """Tests that every group has the same share of each kind of member. The shape is (buckets, cells, kinds)."""
    z, _ = excess(members, members.sum(axis=2))
    return float(_p_values(z[:, :1] if members.shape[2] == 2 else z).min())  # the second of two mirrors the first


def _exact_p_value(members: Floats, with_rows: Floats) -> float:
    """Fisher's test of each group against the others. A χ² test would fail on one absent row in a small group."""
    members, with_rows = members.astype(np.int64), with_rows.astype(np.int64)
    law = scipy.stats.hypergeom(members.sum(), with_rows.sum(), members)
    return min(2 * len(members) * float(np.minimum(law.cdf(with_rows), law.sf(with_rows - 1)).min()), 1.0)


def equal_rates_p_value(members: Floats, marked: Floats, clustered: bool) -> float:
    """Tests that every group has the same share of marked members. The shape is (buckets, groups)."""
    if clustered:
        return equal_shares_p_value(np.stack([marked, members - marked], axis=2))
    return _exact_p_value(members.sum(axis=0), marked.sum(axis=0))


def check_response_ratio(members: Floats, with_rows: Floats, with_one_row: Floats | None = None) -> list[Notice]:
    """Whether some groups are missing from the responses more often than others, on one side of the graph.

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
    """Each group's pre-experiment features against everyone's. `names` label the covariates, and then the features."""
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


def check(subject: Subject) -> Finding:
    spec, sizes = subject.spec, subject.group_sizes
    few = check_cluster_count(sizes, spec.arms) if spec.clustered else []
    sample_ratio, mismatch = check_sample_ratio(sizes, subject.design.shares, "cluster" if spec.clustered else "member")
    balance, imbalance = check_balance(subject.sums, subject.encoder.positions, subject.names.features, spec.arms)
    return Finding(few + mismatch + imbalance, {"sample_ratio": sample_ratio, "balance": balance})
