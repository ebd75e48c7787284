"""The percentiles of a readout, and why the design gives none for some metrics."""

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.common.words import percent
from oasis_spark.groups.cells import MEASURED, SHADOW
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.analysis import Analysis
from oasis_spark.readout.member_tasks import column_array
from oasis_spark.stats.effects import Estimated, Estimates
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.percentiles import LEAST_BEYOND, LEAST_REACH, has_enough, percentile_means
from oasis_spark.stats.specification import Metric


def _weights(metric: Metric, headline: str, analysis: Analysis) -> Floats | str:
    """Return each cell's weight in each arm's percentile, or else a clause on why there is no such percentile."""
    prepared = analysis.prepared
    sides = prepared.spec.sides_of(metric)
    if prepared.members.inputs.experiment.has_steps:
        return "members joined on different days. Set estimate.first_day and estimate.last_day to one step of traffic"
    if len(sides) > 1:
        return "both producers and consumers have values of it"
    if sides != (PRODUCER_SIDE,):
        by_cell = np.diag(prepared.census.members[sides[0]])
        used = by_cell[MEASURED] + by_cell[SHADOW] * prepared.spec.has_shadow
        return np.asarray(used / used.sum(axis=1, keepdims=True))
    weights = analysis.readout.fits[sides][headline].cell_weights
    if weights is None:
        return "this design corrects only the producers' mean for the exposure that they missed. Placement gives it"
    if (reach := 1 / weights.max()) < LEAST_REACH:
        return f"producers got only {percent(reach)} of a launch, and it needs {percent(LEAST_REACH)}. Enlarge the pool"
    return np.asarray(weights[0])


def _estimate(metric: Metric, analysis: Analysis) -> Estimated | str:
    prepared, p = analysis.prepared, metric.percentile
    assert p is not None
    roles = prepared.members.inputs.responses.roles
    column = roles.values[metric.column]
    headline = analysis.readout.estimates[column].headline
    weights = _weights(metric, headline, analysis)
    if isinstance(weights, str):
        return weights
    rows = prepared.members.tally["ranked"].rows
    values, side, cell, bucket = (
        column_array(rows, name) for name in (f"value_{metric.column}", "side", "cell", "bucket")
    )
    kept = (side == prepared.spec.sides_of(metric)[0]) & ~(np.isnan(values) & roles.is_mean(column))
    if not has_enough(cell[kept], weights, p):
        return f"a group has fewer than {LEAST_BEYOND} members on one side of it"
    means = percentile_means(np.nan_to_num(values[kept]), cell[kept], bucket[kept], p, weights)
    return Estimated({headline: (headline, means)}, headline)


def estimate_percentiles(analysis: Analysis) -> tuple[Estimates, list[Notice]]:
    """Return the percentiles that the design supports, and a finding on each of the others."""
    found = {metric.name: _estimate(metric, analysis) for metric in analysis.prepared.spec.percentiles}
    return (
        {name: each for name, each in found.items() if isinstance(each, Estimated)},
        [
            warn("percentile_not_valid", f'There is no effect on the percentile "{name}", since {why}.', [name])
            for name, why in found.items()
            if isinstance(why, str)
        ],
    )
