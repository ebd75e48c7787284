"""From the answers of many repeats to each estimator's bias, error and coverage."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
from scipy import stats

from oasis_spark.notices import Notice, warn
from oasis_spark.simulation.repeats.answers import Answer
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.estimators.dose.estimator import Dose
from oasis_spark.stats.estimators.network import NETWORK
from oasis_spark.stats.power.rows import FAIR_ORACLE, Performance

_COMPARISONS = (
    "cluster",
    "cluster_unadjusted",
    "oasis",
    "hybrid",
    "interleaving",
    "oracle",
    FAIR_ORACLE,
)  # what studies set beside the estimators


def summarise(answers: Iterable[Answer], confidence: float) -> list[Performance]:
    groups: dict[str, dict[str, list[Answer]]] = defaultdict(lambda: defaultdict(list))
    for answer in answers:
        groups[answer.setting][answer.estimator].append(answer)
    detectable_errors = stats.norm.ppf((1 + confidence) / 2) + stats.norm.ppf(0.8)
    order, rows = [*ESTIMATORS, NETWORK, *_COMPARISONS], []
    for setting, by_estimator in groups.items():
        for estimator in sorted(by_estimator, key=order.index):
            group = by_estimator[estimator]
            errors = np.array([answer.estimate - answer.true_effect for answer in group])
            covered, error, rejected, fell_back, disturbance = np.mean(
                [(a.covered, a.std_error, a.rejected, a.fell_back, a.disturbance) for a in group], axis=0
            ).tolist()
            headlined = [answer.covered for answer in group if not answer.withheld]
            reasons = Counter(reason for answer in group for reason in answer.withheld)
            rows.append(
                Performance(
                    setting,
                    estimator,
                    true_control_mean=float(group[0].true_control_mean),
                    true_effect=float(group[0].true_effect),
                    bias=float(errors.mean()),
                    rmse=float(np.sqrt(np.mean(errors**2))),
                    coverage=covered,
                    repeats=len(group),
                    std_error=error,
                    rejection_rate=rejected,
                    detectable_effect=float(detectable_errors * error),
                    fallback_rate=fell_back,
                    disturbance=disturbance,
                    planned_disturbance=float(np.mean([answer.planned_disturbance for answer in group])),
                    refusal_rate=1 - len(headlined) / len(group),
                    headlined_coverage=float(np.mean(headlined)) if headlined else None,
                    refusal_reason=reasons.most_common(1)[0][0] if reasons else None,
                    **{f"error_p{k:02}": float(np.percentile(errors, k)) for k in (5, 25, 50, 75, 95)},
                )
            )
    return rows


def advice(rows: list[Performance]) -> list[Notice]:
    """Before launch, while the design can still change."""
    oracle = {row.setting: row.std_error for row in rows if row.estimator == "oracle"}
    ratios = [
        (row.std_error / oracle[row.setting], row.setting)
        for row in rows
        if row.estimator == Dose.name and row.fallback_rate < 0.5 and oracle[row.setting] > 0
    ]
    ratio, setting = max(ratios, default=(0.0, ""))
    if ratio <= 1.5:
        return []
    message = f"In {setting}, the estimator dose is {ratio:.1f} times as noisy as a perfect experiment."
    return [warn("noisy_correction", message)]
