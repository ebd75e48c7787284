"""Values that would make a sum misleading. The ledger's pass finds the signs, and only then are names looked up."""

from collections import defaultdict
from typing import Any

import numpy as np
from pyspark.sql import functions as F

from oasis_spark.common.arrays import Floats
from oasis_spark.common.names import fold
from oasis_spark.errors import counted, some
from oasis_spark.groups.hashing import hashed
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.inputs.ledger.counter import RowParts, TableCounts
from oasis_spark.readout.inputs.ledger.period import InPeriod
from oasis_spark.stats.checks.outliers import SHOWN_IDS, few_apart
from oasis_spark.stats.checks.rows.columns import scale_gap
from oasis_spark.stats.sums.tails import LENGTH
from oasis_spark.tables.table import InputTable

_LONGEST_TEXT = 80
_DECISIVE_FEEDBACK = 0.25
_SUSPECT_BUCKET = 4.0  # times what a usual bucket of consumers gave


def _of_kind(counts: TableCounts, kind: str) -> dict[tuple[Any, ...], Floats]:
    return {key[1:]: value for key, value in counts.tally.items() if isinstance(key, tuple) and key[0] == kind}


def _by_column(period: InPeriod, names: list[str], counts: TableCounts, experiment: Experiment) -> list[Notice]:
    config, label, warnings = experiment.config, period.table.label, []
    aggregates = {fold(name): how for name, how in (config.estimate.aggregate or {}).items()}
    for k, name in enumerate(names):
        how, sides = aggregates.get(fold(name), "sum"), [counts.tally.get(("signs", k, side)) for side in (0, 1)]
        for signs in filter(None, sides):
            if how == "sum" and signs.is_running_total:
                message = f'{label}: "{name}" rises from one of a member\'s days to the next, and hardly ever falls.'
                warnings.append(warn("running_total", message, [name]))
            if how != "mean" and (gap := signs.unequally_empty(config.arm_names)):
                message = f'{label}: "{name}" is empty more often in some groups than in others: {gap}.'
                warnings.append(warn("empty_cells", message, [name]))
    return warnings


def _mixed_scales(table: InputTable, parts: RowParts, counts: TableCounts) -> list[Notice]:
    levels, too_many = defaultdict[tuple[int, int], dict[float, Floats]](dict), _of_kind(counts, "many levels")
    for (k, j, level), figures in sorted(_of_kind(counts, "scale").items()):
        levels[k, j][level] = figures
    gaps = {key: gap for key, found in levels.items() if key[1:] not in too_many and (gap := scale_gap(found))}
    warnings = []
    for j, (text, column) in enumerate(parts.texts.items()):
        if not (own := {name: gaps[k, j] for k, name in enumerate(parts.values) if (k, j) in gaps}):
            continue
        name, (high, low, factor) = next(iter(own.items()))
        shown = [F.min(F.when(hashed(column) == level, F.substring(column, 1, _LONGEST_TEXT))) for level in (high, low)]
        larger, smaller = (each or "" for each in table.frame.agg(*shown).collect()[0])
        message = (
            f'{table.label}: "{name}" is {factor:,.0f} times as large where "{text}" is "{larger}" as where it is'
            f' "{smaller}".'
        )
        warnings.append(warn("mixed_scales", message, own))
    return warnings


def _few_consumers(table: InputTable, parts: RowParts, counts: TableCounts) -> list[Notice]:
    for amount, given in zip(parts.amounts, counts.tally.get("given", ()), strict=False):
        is_suspect = given > _SUSPECT_BUCKET * np.median(given[given > 0] if given.any() else given)
        if given[is_suspect].sum() <= _DECISIVE_FEEDBACK / 2 * given.sum():
            continue
        rows = table.frame.where(table.is_row & (amount > 0))
        totals = rows.groupBy(parts.members[1].alias("consumer")).agg(F.sum(amount).alias("amount"))
        total, consumers = totals.agg(F.sum("amount"), F.count("*")).collect()[0]
        top = totals.orderBy(F.desc("amount"), "consumer").take(LENGTH)
        amounts = np.array([row["amount"] for row in top])
        if np.isfinite(total) and (few := few_apart(amounts, amounts / total, _DECISIVE_FEEDBACK, consumers)):
            ids = some([str(row["consumer"])[:_LONGEST_TEXT] for row in top[: min(few, SHOWN_IDS)]])
            message = (
                f"{table.label}: {amounts[:few].sum() / total:.0%} of the feedback is from {counted(few, 'consumer')}."
                f" Their ids include {ids}."
            )
            return [warn("few_consumers_decide", message)]
    return []


def value_warnings(period: InPeriod, parts: RowParts, counts: TableCounts, experiment: Experiment) -> list[Notice]:
    return [
        *_by_column(period, list(parts.values), counts, experiment),
        *_mixed_scales(period.table, parts, counts),
        *_few_consumers(period.table, parts, counts),
    ]
