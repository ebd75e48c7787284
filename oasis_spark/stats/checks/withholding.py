"""From what the checks found to the metrics that get no total effect."""

from collections.abc import Collection, Iterable
from dataclasses import replace

from oasis_spark.common.names import fold
from oasis_spark.notices import CODES, Notice, enforce
from oasis_spark.stats.specification import Specification
from oasis_spark.stats.sums.members import PRODUCER_SIDE


def _with_its_metrics(notice: Notice, spec: Specification, columns: list[str]) -> Notice:
    """A finding about a column concerns every metric that is made of it, such as a ratio."""
    named = {fold(name) for name in notice.metrics or ()}
    metrics = [
        metric.name
        for metric in spec.metrics
        if notice.metrics is None or named & {fold(metric.name), *(fold(columns[k]) for k in metric.columns)}
        if PRODUCER_SIDE in spec.sides_of(metric) or not CODES[notice.code].of_producers
    ]
    return replace(notice, metrics=None if len(metrics) == len(spec.metrics) else metrics)


def settle(notices: Iterable[Notice], spec: Specification, columns: list[str], accept: Collection[str]) -> list[Notice]:
    """Do `enforce`, with each finding's metrics named. One that concerns no metric goes. `columns` name the values."""
    named = [_with_its_metrics(each, spec, columns) for each in notices]
    return enforce((each for each in named if each.metrics != []), accept)
