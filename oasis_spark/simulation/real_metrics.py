"""Metrics from before the experiment, as one array of figures for each member of the graph."""

import datetime as dt
import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.pandas.types import from_arrow_schema

from oasis_spark.common import limits
from oasis_spark.common.arrays import Ints
from oasis_spark.config import Config
from oasis_spark.errors import InputError, counted, some
from oasis_spark.groups.columns import side_of
from oasis_spark.notices import Notice
from oasis_spark.readout.census import mixing_events, sides_with_values
from oasis_spark.readout.decision import decision_rules
from oasis_spark.readout.diagnose import mixed_events
from oasis_spark.readout.responses import DAY, Responses, Totals
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.gathering import count_shards
from oasis_spark.simulation.aa_tests import RealMetrics
from oasis_spark.stats.specification import Metric
from oasis_spark.stats.verdict import Rules
from oasis_spark.tables.times import EPOCH

_MOST_LOOKS = 8  # that are simulated
_STRAY = 0.05  # of the rows of an ordinary day


@dataclass(frozen=True)
class Figures:
    members: DataFrame  # member, figures
    columns: int
    real: RealMetrics
    rules: Rules | None
    notes: list[str]
    warnings: list[Notice]


def _rules(config: Config, responses: Responses, notes: list[str]) -> Rules | None:
    try:
        # A plan is for means, so a verdict that rests on a percentile gets none.
        return decision_rules(config, replace(responses, roles=replace(responses.roles, percentiles=[])))
    except InputError as error:
        notes.append(f"The verdict is not planned for, only each metric alone. {error.problems[0]}")
        return None


def _span(responses: Responses) -> tuple[dt.date, int] | None:
    """Return the table's first day and its number of days, strays aside. This takes a pass over its time."""
    by_day = responses.rows.where(F.col(DAY).between(0, 80_000)).groupBy(DAY).count()
    found: Ints = np.array(by_day.orderBy(F.desc("count"), DAY).take(limits.DAYS)).reshape(-1, 2)
    if not len(found):
        return None
    days, rows = found.T
    ordinary = days[rows >= _STRAY * rows[np.searchsorted(rows.cumsum(), rows.sum() / 2)]]
    return EPOCH + dt.timedelta(days=int(ordinary.min())), int(np.ptp(ordinary)) + 1


def _look_cuts(
    rules: Rules, responses: Responses, start: dt.date, notes: list[str]
) -> dict[dt.date | None, dt.date | None]:
    """Return, for each look that is simulated, the day of the table that stands for it, or None for all its rows."""
    if not rules.looks:
        return {None: None}
    span = _span(responses) if responses.period.is_dated and rules.looks[0] >= start else None
    if span is None or span[1] == 1:
        if len(rules.looks) > 1:
            notes.append(
                "The responses stand for the last look, and a launch at an earlier one is not counted. To plan every"
                " look, give daily rows with responses.time, and the experiment's first day as --as-of."
            )
        return {rules.looks[-1]: None}
    (first, days), planned = span, (rules.looks[-1] - start).days + 1
    if days < planned:
        notes.append(
            f"The responses span {counted(days, 'day')} and the plan {planned}, so each look is planned on fewer days"
            " than it will have."
        )
    chosen = np.unique(np.linspace(len(rules.looks) - 1, 0, min(len(rules.looks), _MOST_LOOKS)).round().astype(int))
    lengths = {rules.looks[k]: ((rules.looks[k] - start).days + 1) * min(days / planned, 1) for k in chosen}
    return {look: first + dt.timedelta(days=max(round(length), 1) - 1) for look, length in lengths.items()}


def _through(totals: Totals, day: dt.date | None) -> DataFrame:
    """Return the `key` and the totals of everyone who has a row."""
    parts = totals.parts
    rows = partial(totals.combining.by_key, blank=parts.blank, slices=totals.time_slices(None, day))
    types = {field.name: field.dataType for field in from_arrow_schema(rows({}).schema)}
    return parts.tables.shuffle(count_shards(parts.size)).frame(rows, types)


def _count_by_side(joined: DataFrame, config: Config, responses: Responses) -> list[dict[str, int]]:
    """Count each side's members and rows. A side of None has the rows of members who are not the graph's."""
    values, suspects = range(len(responses.roles.values)), range(len(responses.suspects))
    by_side = joined.groupBy(F.when(F.col("cell").isNotNull(), side_of(config, F.col("member"))).alias("side")).agg(
        F.count("*").alias("members"),
        F.count("is_row").alias("with_rows"),
        F.coalesce(F.sum("is_row"), F.lit(0)).alias("is_row"),
        *(F.count_if(F.col(f"rows_{k}") > 0).alias(f"with_rows_{k}") for k in range(len(responses.tables))),
        *(F.count(f"value_{k}").alias(f"filled_{k}") for k in values),
        *(F.count_if(F.col(f"value_{k}") != 0).alias(f"nonzero_{k}") for k in values),
        *(F.min(f"first_suspect_{k}").alias(f"first_{k}") for k in suspects),
        *(F.max(f"last_suspect_{k}").alias(f"last_{k}") for k in suspects),
        *(F.count_if(F.col(f"first_suspect_{k}") < F.col(f"last_suspect_{k}")).alias(f"mixed_{k}") for k in suspects),
    )
    return [row.asDict() for row in by_side.collect()]


def _covariates(responses: Responses, config: Config, absent: int, notes: list[str]) -> list[Column]:
    """Choose the covariates. As in a readout, none is used where having a row could be an effect of the treatment."""
    roles, columns = responses.roles, []
    if unused := [name for name in config.estimate.covariates if absent or not responses.tables_with(name)]:
        notes.append(
            f"Planned without these covariates, which the responses do not have for every member: {some(unused)}."
        )
    for k, name in enumerate([] if absent else roles.covariates):
        repeats = (F.col(f"least_{k}") == F.col(f"greatest_{k}")) & F.lit(name not in roles.aggregates)
        columns.append(F.when(repeats, F.col(f"least_{k}")).otherwise(F.col(f"covariate_{k}")))
    return columns


def read_figures(members: DataFrame, config: Config, responses: Responses, start: dt.date, cache: Cache) -> Figures:
    """Read the figures of `members`, who have a cell.

    `start` is the experiment's first day, which the looks count from.
    """
    roles, notes = responses.roles, list[str]()
    rules = _rules(config, responses, notes)
    cuts = _look_cuts(rules, responses, start, notes) if rules else {}
    key, days = F.xxhash64("member"), sorted({cut for cut in cuts.values() if cut})
    totals = responses.by_member(responses.rows.withColumn("key", key), F.lit(True), days, cache)
    joined = cache.persist(members.withColumn("key", key).join(_through(totals, None), "key", "full"))
    by_side = _count_by_side(joined, config, responses)
    answered = [row for row in by_side if row["side"] is not None and row["with_rows"]]
    for k, each in enumerate(responses.tables):
        if not any(row[f"with_rows_{k}"] for row in answered):
            raise InputError(
                f"{each.table.label}: shares no id with the members of the graph. Check that both use the same ids."
            )
    sources = list(range(len(roles.values)))  # for each column of figures, the column of the responses that it is from
    filled, nonzero = np.zeros((2, 2 if config.edges.bipartite else 1, len(sources)), bool)
    for row in answered:
        filled[row["side"]], nonzero[row["side"]] = (
            [row[f"{each}_{k}"] for k in sources] for each in ("filled", "nonzero")
        )

    read, used = (sum(row["is_row"] for row in rows) for rows in (by_side, answered))
    absent = sum(row["members"] - row["with_rows"] for row in answered)
    notes.append(
        f"Responses: {counted(read, 'row')} read; {read - used:,} not of the graph's members;"
        f" {counted(absent, 'member')} with no row, counted as 0. They should span as many days as the experiment will."
    )
    if roles.left_out:
        notes.append(f"Columns left out: {some([f'{name} ({why})' for name, why in roles.left_out.items()], 20)}.")

    figures, at_looks = [F.col(f"value_{k}") for k in sources], dict[dt.date | None, list[Metric]]()
    named = [metric for metric in roles.metrics if rules and metric.name in rules.named]
    for look, cut in cuts.items():
        places = {k: k for metric in named for k in metric.columns}
        if cut:
            places = {k: len(sources) + place for place, k in enumerate(places)}
            renamed = [F.col(f"value_{k}").alias(f"figure_{place}") for k, place in places.items()]
            joined = joined.join(_through(totals, cut).select("key", *renamed), "key", "left")
            figures, sources = figures + [F.col(f"figure_{place}") for place in places.values()], sources + list(places)
        at_looks[look] = [
            replace(
                metric,
                column=places[metric.column],
                denominator=None if metric.denominator is None else places[metric.denominator],
            )
            for metric in named
        ]
    figures = [F.coalesce(each, F.lit(math.nan)) for each in (*figures, *_covariates(responses, config, absent, notes))]

    real = RealMetrics(roles.metrics, sides_with_values(filled, ~nonzero)[:, sources], None, at_looks)
    real = replace(real, means=[place for place, k in enumerate(sources) if roles.is_mean(roles.values[k])])
    signs = [
        np.array([[row[f"{sign}_{k}"] for row in answered] for k in range(len(responses.suspects))], float)
        for sign in ("first", "last", "mixed")
    ]
    mixed_by = mixing_events(responses.suspects, signs[0], signs[1], signs[2] > 0)
    members = joined.where(F.col("cell").isNotNull()).select("member", F.array(*figures).alias("figures"))
    warnings = [*responses.period.table.warnings, *mixed_events(mixed_by)]
    return Figures(members, len(figures), real, rules, notes, warnings)
