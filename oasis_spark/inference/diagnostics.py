"""Reasons to doubt a readout, each with a warning that says what to do."""

import math
from typing import Any

import numpy as np
from scipy import stats

from oasis_spark.arrays import Floats
from oasis_spark.errors import Notice
from oasis_spark.inference.effects import Effect
from oasis_spark.inference.importance import fit_weights, pareto_k
from oasis_spark.inference.members import Frame, Members
from oasis_spark.inference.readout import Question, Readout
from oasis_spark.inference.sums import Sums

ALARM = 0.001  # the p-value below which a check of the randomisation warns
FEW_CLUSTERS = 20  # measured, in each arm
NOISY = 2.0  # times the standard error without a correction
Findings = tuple[Any, list[Notice]]


def cell_label(arms: list[str], cell: int) -> str:
    return f'the {"shadow" if cell % 2 else "measured"} group of arm "{arms[cell // 2]}"'


def sample_ratio(units: Floats, shares: Floats, unit: str) -> Findings:
    """A χ² test of the groups' sizes against their shares in the settings."""
    used = shares > 0
    expected = units[used].sum() * shares[used] / shares[used].sum()
    p_value = float(stats.chisquare(units[used], expected).pvalue)
    message = (
        f"The groups have {', '.join(f'{n:,.0f}' for n in units[used])} {unit}s, where their shares in the settings"
        f" give {', '.join(f'{n:,.0f}' for n in expected)} (p = {p_value:.1g}). Find out how members were lost or"
        " assigned before trusting any estimate."
    )
    found = {"unit": unit, "observed": units[used].tolist(), "expected": expected.tolist(), "p_value": p_value}
    return found, [Notice("sample_ratio_mismatch", message)] * (p_value < ALARM)


def response_ratio(members: Floats, with_rows: Floats) -> list[Notice]:
    """Whether some groups are missing from the responses more often than others."""
    table = np.array([with_rows, members - with_rows])[:, with_rows > 0]
    if not table[1].any() or stats.chi2_contingency(table).pvalue >= ALARM:
        return []
    shares = table[0] / table.sum(axis=0)
    message = (
        f"Between {shares.min():.1%} and {shares.max():.1%} of a group's members have a row of responses, a"
        " sample-ratio mismatch. In a table of active members that can be a real effect. Otherwise rows were lost:"
        " export it again."
    )
    return [Notice("response_ratio_mismatch", message)]


def balance(sums: Sums, names: list[str], arms: list[str]) -> Findings:
    """Each group's pre-experiment traits against everyone's. `names` label the regression columns from 1 on."""
    totals = sums.cross[:, :, :, 0, : 1 + len(names)].sum(axis=1)
    counts, everyone = totals[..., :1], totals[..., 0].sum()
    excess = totals[..., 1:] - counts * totals[..., 1:].sum(axis=(0, 1)) / everyone
    # A variance from the buckets allows for clusters, and pooling it over groups allows for heavy tails.
    sizes = counts.sum(axis=0)
    variance = (excess**2).sum(axis=(0, 1)) / everyone * sizes * (1 - sizes / everyone)
    z = np.divide(excess.sum(axis=0), np.sqrt(variance), out=np.zeros_like(variance), where=variance > 1e-12)
    p_values = np.minimum(2 * stats.norm.sf(np.abs(z)) * z.size, 1.0)
    found, notices = [], []
    for k, name in enumerate(names):
        cell = int(np.abs(z[:, k]).argmax())
        found.append({"trait": name, "z": float(z[cell, k]), "p_value": float(p_values[cell, k])})
        if p_values[cell, k] < ALARM:
            message = (
                f'"{name}" is out of balance in {cell_label(arms, cell)} (z = {z[cell, k]:.1f}). Check that the'
                " assignment was random, and that this was recorded before the experiment began."
            )
            notices.append(Notice("imbalance", message))
    return found, notices


def weights(sums: Sums, frame: Frame, sample: Members, arms: list[str], headline: bool) -> Findings:
    """How much of each arm's sample survives importance weighting."""
    found, notices = {}, []
    cure = "Enlarge the compensation pool or widen the risk bounds" + ("." if headline else ", or rely on dose.")
    for arm, (name, grid) in enumerate(zip(arms, frame.grids, strict=True)):
        fit = fit_weights(grid, sums.bins[:, arm], sums.moments[:, arm])
        members = sums.cross[:, 0, 2 * arm, 0, 0].sum()
        squares = members - fit.counts.sum() + fit.counts @ fit.weights**2
        effective = float(members**2 / squares) if members else 0.0
        shape = pareto_k(np.interp(sample.exposure[sample.steerable(arm)], fit.nodes, fit.weights))
        # A tail among weights that are all close to 1 does no harm, whatever its shape.
        heavy = shape is not None and shape > 0.7 and effective < 0.8 * members
        found[name] = {
            "members": round(members),
            "effective_sample_size": effective,
            "pareto_k": shape,
            "target_outside_range": fit.outside,
            "density": {
                key: getattr(fit, key).tolist() for key in ("nodes", "counts", "observed", "target", "weights")
            },
        }
        label = f'In arm "{name}",'
        for applies, code, message in [
            (
                effective < 0.25 * members,
                "low_effective_sample_size",
                (
                    f"the importance weights leave an effective sample size of {effective:,.0f} out of {members:,.0f},"
                    f" so importance is noisy. {cure}"
                ),
            ),
            (
                heavy,
                "pareto_k",
                (
                    f"a few importance weights dominate (Pareto k = {shape or 0:.2f}), so its interval may be too"
                    f" narrow. {cure}"
                ),
            ),
            (
                fit.outside > 0.1,
                "target_outside_range",
                (
                    f"{fit.outside:.0%} of the target exposure lies outside the range observed, where importance cannot"
                    f" see and dose extrapolates. {cure}"
                ),
            ),
            (
                fit.shifted_only,
                "target_variance",
                (
                    "too few edges lie within the arm to give the target's variance, so importance shifted only its"
                    " mean. Enlarge the shadow group."
                ),
            ),
        ]:
            notices += [Notice(code, f"{label} {message}")] * bool(applies)
    return found, notices


def instruments(readout: Readout, frame: Frame, sample: Members, question: Question) -> Findings:
    """Each arm's first-stage F, and each plain metric's fitted curve relative to the median dose."""
    found: dict[str, Any] = {}
    notices = []
    for sides, estimates in readout.by_sides.items():
        if estimates.weakness:
            message = (
                f"The instruments of dose are weak: {estimates.weakness}. Its rows fall back to"
                f" {estimates.methods['dose']}, which can be badly biased on a heavy-tailed graph. Use larger measured"
                " and shadow groups."
            )
            notices.append(Notice("weak_instruments", message))
        for arm, fit in enumerate(estimates.fits if 0 in sides else []):
            entry = found.setdefault(question.arms[arm], {"first_stage_f": fit.strength, "curves": {}})
            usual = sample.doses[sample.steerable(arm), 3]
            if estimates.weakness or fit.strength is None or not len(usual):
                continue
            doses = np.quantile(usual, np.linspace(0.02, 0.98, 25))
            terms = frame.bases[arm](doses)
            entry["doses"] = doses.tolist()
            for metric in question.metrics:
                if metric.denominator is None and question.sides_of(metric) == sides:
                    curve = (terms - terms[12]) @ fit.coefficients[0, :, metric.column]
                    entry["curves"][metric.name] = (curve * frame.values.unit[metric.column]).tolist()
    return found, list(dict.fromkeys(notices))


def feedback_curve(readout: Readout, sampled: float) -> Findings:
    """`sampled` is the least share of an arm's edges that its curve was fitted on: 0 if there is no curve."""
    share = max(estimates.curve_share for estimates in readout.by_sides.values())
    message = (
        f"The feedback curve was fitted on a sample of the edges, and its error is up to {share:.0%} of the variance of"
        " dose. The intervals allow for that. To narrow them, raise estimate.curve_edges."
    )
    found = {"share_of_edges": sampled, "share_of_variance": share}
    return found, [Notice("curve_sample", message)] * (share > 0.25 and sampled < 0.5)


def noisy_correction(effects: list[Effect]) -> list[Notice]:
    """Instruments can pass the F test and still span too little of the way to the targets."""
    plain = {(row.metric, row.arm): row.std_error for row in effects if row.estimator == "unadjusted"}
    ratios = [
        (row.std_error / error, row.metric)
        for row in effects
        if row.method == "dose" and row.std_error and (error := plain[row.metric, row.arm])
    ]
    ratio, metric = max(ratios, default=(0.0, ""))
    message = (
        f'On "{metric}", the interval of dose is {ratio:.1f} times as wide as that of unadjusted, since chance moved'
        " the doses far less than they miss their targets. It allows for that. To narrow it, design with a larger"
        " compensation.jitter, such as 0.3, or with a better edges.strength."
    )
    return [Notice("noisy_correction", message)] * (ratio > NOISY)


def disagreement(effects: list[Effect]) -> list[Notice]:
    importance = {(row.metric, row.arm): row for row in effects if row.estimator == "importance"}
    apart = []
    for row in effects:
        other = importance[row.metric, row.arm]
        if (
            row.method == "dose"
            and row.std_error
            and other.std_error
            and row.effect is not None
            and other.effect is not None
        ):
            apart += [row] * (abs(row.effect - other.effect) > 2.5 * math.hypot(row.std_error, other.std_error))
    if not apart:
        return []
    message = (
        f'The estimators dose and importance disagree on "{apart[0].metric}" in arm "{apart[0].arm}"'
        f"{f' and in {len(apart) - 1} more' * (len(apart) > 1)}. That is expected where better producers get more"
        " exposure, "
        "which biases importance. Prefer dose, and rehearse both with oasis simulate."
    )
    return [Notice("estimators_disagree", message)]


def few_clusters(units: Floats, arms: list[str]) -> list[Notice]:
    arm = int(units[::2].argmin())
    message = (
        f'Arm "{arms[arm]}" has only {units[2 * arm]:.0f} measured clusters, so its intervals are wide and approximate.'
        " Use smaller clusters or a larger measured share."
    )
    return [Notice("few_clusters", message)] * bool(units[2 * arm] < FEW_CLUSTERS)
