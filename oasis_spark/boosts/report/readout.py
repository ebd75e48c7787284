"""What boosts add to a readout's diagnostics and its report."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from oasis_spark.boosts.stats.design_checks import NewFeedback, NewProducers, Serving
from oasis_spark.boosts.stats.dose_checks import (
    MORE_FEEDBACK,
    SIZE_NAME,
    TILT_PREFIX,
    FeedbackCurve,
    Instruments,
    ResponseModel,
)
from oasis_spark.boosts.stats.importance import Importance
from oasis_spark.boosts.stats.importance_checks import Weights
from oasis_spark.common.words import number, percent
from oasis_spark.errors import some
from oasis_spark.notices import Notice
from oasis_spark.readout.results import Diagnostics
from oasis_spark.report.text import MOST_CHARTS, TextTable

# ----------------------------------------------------------------------------------------------------------------------
# The keys that boosts add to `diagnostics.json`.


class BoostDiagnostics(Diagnostics):
    instruments: dict[str, Instruments]  # by arm
    feedback_curve: FeedbackCurve
    weights: dict[str, Weights]  # by arm
    # None without a table of feedback:
    new_edges: NewFeedback | None = None
    serving: Serving | None = None
    new_producers: NewProducers | None = None  # None too where they are counted, or got no feedback
    response: ResponseModel | None = None  # None where `dose` fitted none


# ----------------------------------------------------------------------------------------------------------------------
# What feedback does to producers, and how the correction learnt it.

if TYPE_CHECKING:
    from oasis_spark.report.charts import Chart

_FORMS = {
    "logged_edges": "The correction was learnt from the feedback that the design's edges were expected to deliver.",
    "first_round": (
        "The correction was learnt from the feedback that producers really got. It includes the further feedback that"
        " they earn by posting more."
    ),
    "final_feedback": (
        "The correction was learnt from the feedback that producers really got. The design has no pool, so it leaves"
        " out the further feedback that they earn by posting more."
    ),
}


def response_lines(diagnostics: BoostDiagnostics) -> list[str]:
    if (model := diagnostics.response) is None:
        return []
    lines = [_FORMS[model.form]]
    if not model.knows_whom_it_favours:
        lines.append(
            "After a pilot, the readout knows only each producer's size. If the treatment favours the producers who"
            " respond most to feedback, it can miss the whole effect. To prevent that, pass the prediction that your"
            " ranker uses in --traits, and name it in estimate.moderators."
        )
    if weights := [f"{metric} {weight:.0%}" for metric, weight in model.loop_weights.items()]:
        lines.append(f"That further feedback is weighted by how clearly the data show it: {some(weights, 10)}.")
    answers = [
        f"{metric} to {' and '.join(f'{kind} ({share:.0%})' for kind, share in shares.items() if share >= 0.005)}"
        for metric, shares in model.kinds.items()
    ]
    if answers:
        lines.append(f"The kinds of feedback that each metric responds to: {some(answers, 10)}.")
    return lines


def _axis(moderator: str) -> str:
    if moderator == SIZE_NAME:
        return "Producer's audience"
    if moderator.startswith(TILT_PREFIX):
        return f"Factor by which {moderator.removeprefix(TILT_PREFIX)[:16]} favours it"
    return moderator[:40]


def curve_charts(diagnostics: BoostDiagnostics) -> list["Chart"]:
    """Draw the average producer's response to feedback, for each metric."""
    from oasis_spark.report import charts

    fitted = {arm: fit for arm, fit in diagnostics.instruments.items() if fit.curves}
    label, critical = "Feedback expected", stats.norm.ppf((1 + diagnostics.settings.confidence) / 2)
    if diagnostics.new_edges and diagnostics.new_edges.observed:  # one curve serves all arms
        label, fitted = "Feedback received", dict(list(fitted.items())[:1])
    curves = []
    metrics = next((list(fit.curves) for fit in fitted.values()), [])
    for metric in metrics[:MOST_CHARTS]:
        drawn = {arm: fit for arm, fit in list(fitted.items())[:4] if metric in fit.curves}
        series = {arm: (fit.doses, fit.curves[metric]) for arm, fit in drawn.items()}
        margins = {arm: critical * np.array(fit.curve_errors[metric]) for arm, fit in drawn.items()}
        bands = {arm: ((ys - margins[arm]).tolist(), (ys + margins[arm]).tolist()) for arm, (_, ys) in series.items()}
        scale = "log" if all(0 < xs[0] < xs[-1] / 20 for xs, _ in series.values()) else "linear"
        curves.append(
            charts.lines(metric, label, "Against the median producer", series, (scale, "linear"), level=0, bands=bands)
        )
    return curves


def slope_charts(diagnostics: BoostDiagnostics) -> list["Chart"]:
    """Draw a chart for each metric and moderator, with the first metrics first."""
    from oasis_spark.report import charts

    along = diagnostics.response.slopes if diagnostics.response else []
    critical, drawn = stats.norm.ppf((1 + diagnostics.settings.confidence) / 2), []
    metrics = dict.fromkeys(metric for each in along for metric in each.slopes)
    for metric, each in [(metric, each) for metric in metrics for each in along][: 2 * MOST_CHARTS]:
        slopes, margins = np.array(each.slopes[metric]), critical * np.array(each.std_errors[metric])
        drawn.append(
            charts.lines(
                f"{charts.shorten(metric, 60)}, by {charts.shorten(each.moderator, 60)}",
                _axis(each.moderator),
                f"For {MORE_FEEDBACK:.0%} more feedback",
                {metric: (list(range(len(slopes))), slopes.tolist())},
                level=0,
                bands={metric: ((slopes - margins).tolist(), (slopes + margins).tolist())},
                ticks=[f"{value:,.0f}" if value.is_integer() else number(value) for value in each.values],
            )
        )
    return drawn


# ----------------------------------------------------------------------------------------------------------------------
# The weights of `importance`, for the part of a report that is folded away.

if TYPE_CHECKING:
    from oasis_spark.report.charts import Chart

_OF_IMPORTANCE = ("low_effective_sample_size", "pareto_k", "target_variance", "estimators_disagree")


def side_warnings(diagnostics: BoostDiagnostics) -> list[Notice]:
    """Return the warnings that concern only `importance`, unless it gave the total effect."""
    if diagnostics.headline == Importance.name:
        return []
    return [each for each in diagnostics.warnings if each.code in _OF_IMPORTANCE]


def weights_table(diagnostics: BoostDiagnostics) -> TextTable:
    rows = [
        [
            arm,
            f"{found.members:,}",
            number(found.effective_sample_size),
            number(found.pareto_k),
            percent(found.target_outside_range),
        ]
        for arm, found in diagnostics.weights.items()
    ]
    return TextTable(["Arm", "Members", "Members' worth of data", "Unevenness", "Out of range"], rows)


def weight_charts(diagnostics: BoostDiagnostics) -> list["Chart"]:
    from oasis_spark.report import charts

    densities = []
    for arm, found in list(diagnostics.weights.items())[: MOST_CHARTS // 2]:
        density = found.density
        nodes, counts = np.array(density.nodes), np.array(density.counts)
        if not counts.any():
            continue
        bulk = (counts.cumsum() - counts <= 0.98 * counts.sum()) & (nodes >= 0)
        seen = bulk & (counts > 0)
        series = {
            name: (nodes[bulk].tolist(), np.array(heights)[bulk].tolist())
            for name, heights in (("Observed", density.observed), ("Target", density.target))
        }
        weights = {"Weight": (nodes[seen].tolist(), np.array(density.weights)[seen].tolist())}
        densities += [
            charts.lines(f"{arm}: exposure", "Exposure", "Density", series),
            charts.lines(f"{arm}: weights", "Exposure", "Weight", weights, level=1),
        ]
    return densities
