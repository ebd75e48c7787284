"""Each repeat's answers beside the truth, and from many repeats each estimator's bias, error and coverage."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.dose import Dose
from oasis_spark.boosts.stats.doses import MEMBERS_PER_FEATURE
from oasis_spark.common.arrays import Floats, Ints
from oasis_spark.common.grouped import row_products
from oasis_spark.config import Config
from oasis_spark.groups.cells import arm_served, is_measured, measured_cell
from oasis_spark.notices import Notice, warn
from oasis_spark.placement.estimator import Placement
from oasis_spark.simulation.reading import Checked
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.stats.estimators import NETWORK
from oasis_spark.stats.power import FAIR_ORACLE, Performance

# ----------------------------------------------------------------------------------------------------------------------
# One repeat's answers: each estimator's and each yardstick's, beside the truth.


@dataclass(frozen=True)
class Answer:
    setting: str
    estimator: str
    true_control_mean: float
    true_effect: float
    estimate: float
    std_error: float
    covered: bool
    rejected: bool  # the interval leaves out 0
    fell_back: bool = False
    disturbance: float = 0.0  # the share of the average consumer's attention that the design moved
    planned_disturbance: float = 0.0  # the same as the design reckons it, from probabilities
    warnings: frozenset[str] = frozenset()  # the codes of those that were raised
    withheld: tuple[str, ...] = ()  # those for which a real readout would have given no total effect


@dataclass(frozen=True)
class Truth:
    """The true effects on one response in one world."""

    name: str
    means: Floats  # if everyone had each arm
    inert: bool = False  # the arms make no difference to anyone's response

    def setting(self, config: Config, arm: int) -> str:
        return self.name if len(config.arms) == 2 else f"{self.name},arm={config.arms[arm].name}"


def plain_answers(truth: Truth, config: Config, name: str, cell: Ints, responses: Floats) -> list[Answer]:
    """Return Welch's comparison of the measured members."""
    answers = []
    for arm in range(1, len(config.arms)):
        control, treated = responses[cell == measured_cell(0)], responses[cell == measured_cell(arm)]
        estimate, effect = treated.mean() - control.mean(), truth.means[arm] - truth.means[0]
        error = float(np.hypot(stats.sem(control), stats.sem(treated)))
        half = error * stats.t.ppf((1 + config.estimate.confidence) / 2, len(control) + len(treated) - 2)
        verdicts = bool(abs(estimate - effect) <= half), bool(abs(estimate) > half)
        answers.append(Answer(truth.setting(config, arm), name, truth.means[0], effect, estimate, error, *verdicts))
    return answers


def oracle_answers(
    truth: Truth, config: Config, graph: ArrayGraph, cell: Ints, responses: Floats, moderators: Floats | None = None
) -> list[Answer]:
    """Return the answers of a perfect experiment, as it is and adjusted for the features that `dose` has.

    The second is the fair one.
    """
    measured, features = is_measured(cell), np.empty((graph.members, 0)) if moderators is None else moderators
    if not config.pilot:
        logs = np.log1p(np.c_[graph.producer_degree, graph.consumer_degree, graph.totals.T])
        tilts = np.nan_to_num(graph.tilts)
        features = np.c_[features, logs, logs**2, tilts, tilts**2]
    # Each side of a bipartite graph has its own slopes. As in `dose`, few members leave room for few features.
    features = features[:, : measured.sum() // MEMBERS_PER_FEATURE]
    features = row_products(np.eye(2)[graph.sides], np.c_[np.ones(len(cell)), features])
    arms = arm_served(cell)[:, None] == np.arange(1, len(config.arms))
    slopes = np.linalg.lstsq(np.c_[arms, features][measured], responses[measured], rcond=1e-9)[0]
    adjusted = responses - features @ slopes[arms.shape[1] :]
    return [
        *plain_answers(truth, config, "oracle", cell, responses),
        *plain_answers(truth, config, FAIR_ORACLE, cell, adjusted),
    ]


def readout_answers(
    truth: Truth, config: Config, checked: Checked, metric: str, moved: float, planned: float
) -> list[Answer]:
    answers = []
    for row in (row for row in checked.readout.effects if row.metric == metric):
        if row.effect is None or row.std_error is None or row.ci_low is None or row.ci_high is None:
            continue
        if row.estimator == NETWORK and not truth.inert:
            continue  # the true network effect is known only where it is 0
        arm = config.arm_names.index(row.arm)
        effect = truth.means[arm] - truth.means[0]
        answers.append(
            Answer(
                setting=truth.setting(config, arm),
                estimator=row.estimator,
                true_control_mean=truth.means[0],
                true_effect=effect,
                estimate=row.effect,
                std_error=row.std_error,
                covered=bool(row.ci_low <= effect <= row.ci_high),
                rejected=not row.ci_low <= 0 <= row.ci_high,
                fell_back=row.fell_back,
                disturbance=moved,
                planned_disturbance=planned,
                warnings=frozenset(each.code for each in checked.warnings),
                withheld=checked.withheld(metric),
            )
        )
    return answers


# ----------------------------------------------------------------------------------------------------------------------
# From the answers of many repeats to each estimator's bias, error and coverage.

_COMPARISONS = (
    "cluster",
    "cluster_unadjusted",
    "oasis",
    "hybrid",
    "boosts",
    "interleaving",
    "oracle",
    FAIR_ORACLE,
)  # what studies set beside the estimators


def summarise(answers: Iterable[Answer], confidence: float) -> list[Performance]:
    groups: dict[str, dict[str, list[Answer]]] = defaultdict(lambda: defaultdict(list))
    for answer in answers:
        groups[answer.setting][answer.estimator].append(answer)
    detectable_errors = stats.norm.ppf((1 + confidence) / 2) + stats.norm.ppf(0.8)
    order, rows = [Placement.name, *ESTIMATORS, NETWORK, *_COMPARISONS], []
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
    """Advise on the design before launch, while it can still change."""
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
