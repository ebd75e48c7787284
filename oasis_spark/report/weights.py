"""The weights of `importance`, for the part of a report that is folded away."""

from typing import TYPE_CHECKING

import numpy as np

from oasis_spark.common.figures import number, percent
from oasis_spark.notices import Notice
from oasis_spark.readout.results.diagnostics import Diagnostics
from oasis_spark.report.html import MOST_CHARTS
from oasis_spark.report.text import TextTable
from oasis_spark.stats.estimators.importance.estimator import Importance

if TYPE_CHECKING:
    from oasis_spark.report.charts import Chart

_OF_IMPORTANCE = ("low_effective_sample_size", "pareto_k", "target_variance", "estimators_disagree")


def side_warnings(diagnostics: Diagnostics) -> list[Notice]:
    """Those that concern only `importance`, unless it gave the total effect."""
    if diagnostics.headline == Importance.name:
        return []
    return [each for each in diagnostics.warnings if each.code in _OF_IMPORTANCE]


def weights_table(diagnostics: Diagnostics) -> TextTable:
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


def weight_charts(diagnostics: Diagnostics) -> list["Chart"]:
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
