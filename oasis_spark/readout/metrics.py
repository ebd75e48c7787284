"""Which metrics a table of responses has, in its columns or as the names of its events."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, replace
from typing import Self

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.words import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some, suggestion
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.member_ids import finite_numbers
from oasis_spark.stats.specification import Metric
from oasis_spark.tables.likely import snake_case
from oasis_spark.tables.spellings import NULL_MARKERS
from oasis_spark.tables.table import Check, InputTable, first_values, with_quoted_numbers
from oasis_spark.tables.times import look_like_times

# ----------------------------------------------------------------------------------------------------------------------
# What each column of a table is for: a metric, a covariate, a time, or nothing.

_PARTITION, _NOT_LISTED = "a partition", "not in estimate.metrics"
# Each is matched against the whole name, in snake case.
_INDEX = re.compile(r"_*index(_level_\d+)?_*|level_\d|unnamed:?_\d+|column_1|_c0|\.\.\.1|row(_?(num|number|names))?")
_TIME = re.compile(r"day|week|month|year|hour|ds|weekday|day_of_week|(.*_)?(at|(?<!_to_)date|dt|ts|timestamp)")
_ID = re.compile(r"(.*_)?(id|uuid|guid|key)|(user|member|account)id|producer|consumer|arm|variant|group|cluster|bucket")


def listed_metrics(config: Config) -> list[str] | None:
    """Return the metrics that the settings list, if they do.

    The column of a percentile always has its mean given too.
    """
    settings = config.estimate
    return settings.metrics and [*settings.metrics, *(name for name, _ in settings.percentiles.values())]


@dataclass(frozen=True)
class Wanted:
    """The columns that the settings ask of the responses."""

    metrics: list[str] | None
    in_ratios: list[str]
    aggregated: list[str]
    ranked: list[str]  # for percentiles
    covariates: list[str]
    in_traits: list[str]  # the other covariates

    @classmethod
    def of(cls, config: Config, in_traits: list[str]) -> Self:
        settings = config.estimate
        in_ratios = [name for pair in settings.ratios.values() for name in pair]
        covariates = [name for name in settings.covariates if name not in in_traits]
        ranked = [name for name, _ in settings.percentiles.values()]
        return cls(listed_metrics(config), in_ratios, list(settings.aggregate), ranked, covariates, in_traits)

    @property
    def amounts(self) -> list[str]:
        return [*(self.metrics or ()), *self.in_ratios]

    @property
    def cures(self) -> dict[str, str]:
        """Say, for each column, what to do if it is absent."""
        listed = {"metrics": self.metrics or [], "ratios": self.in_ratios, "aggregate": self.aggregated}
        listed["percentiles"] = self.ranked
        cures = {name: f"Correct estimate.{key}." for key, names in listed.items() for name in names}
        return cures | dict.fromkeys(self.covariates, "Correct estimate.covariates, or pass it in --traits.")

    def among(self, offered: set[str]) -> "Wanted":
        """Keep what is wanted among the `offered` columns, whose names are folded."""

        def kept(names: list[str]) -> list[str]:
            return [name for name in names if fold(name) in offered]

        metrics = None if self.metrics is None else kept(self.metrics)
        in_ratios, aggregated, ranked = map(kept, (self.in_ratios, self.aggregated, self.ranked))
        return Wanted(metrics, in_ratios, aggregated, ranked, kept(self.covariates), self.in_traits)


@dataclass(frozen=True)
class Columns:
    """What one table gives, in its own spelling."""

    plain: list[str]  # those that are metrics by themselves
    in_ratios: list[str]
    covariates: list[str]
    left_out: dict[str, str]  # with the reason

    @property
    def values(self) -> list[str]:
        return list(dict.fromkeys([*self.plain, *self.in_ratios]))


@dataclass(frozen=True)
class Roles:
    """What each column is for, over all the tables."""

    values: list[str]  # the columns that metrics are made of
    covariates: list[str]
    metrics: list[Metric]
    percentiles: list[Metric]
    aggregates: dict[str, str]  # those that the settings name
    left_out: dict[str, str]  # every other column, with the reason

    def is_mean(self, name: str) -> bool:
        return self.aggregates.get(name) == "mean"

    @property
    def ignored(self) -> list[str]:
        """Return the ignored columns that might have been expected to be metrics."""
        return [name for name, why in self.left_out.items() if why not in (_PARTITION, _NOT_LISTED)]


def examined(table: InputTable, used: list[str]) -> tuple[InputTable, list[str]]:
    """Return the table with its quoted numbers marked, and its columns of dates. Those `used` need no look."""
    others = [name for name in table.names if fold(name) not in map(fold, used)]
    kinds = {name: table.typed(name)[1] for name in others}
    values = first_values(table, [name for name in others if isinstance(kinds[name], T.StringType | T.NumericType)])
    dates = [
        name
        for name in others
        if isinstance(kinds[name], T.DateType | T.TimestampType | T.TimestampNTZType)
        or (name in values and (fold(name) in table.times or look_like_times(values[name])))
    ]
    return with_quoted_numbers(table, values), dates


def is_named_like_an_id(name: str) -> bool:
    return bool(_ID.fullmatch(snake_case(name)))


def why_no_metric(table: InputTable, name: str, dates: list[str]) -> str | None:
    snake = snake_case(name)
    if fold(name) in table.partitions:
        return _PARTITION
    if name in dates:
        return "a time"
    if not table.is_numeric(name):
        return "not numeric"
    if fold(name) in table.indexes or _INDEX.fullmatch(snake):
        return "an index"
    return "a time" if _TIME.fullmatch(snake) else "an id" if is_named_like_an_id(name) else None


def assign_roles(
    table: InputTable, taken: list[str], dates: list[str], wanted: Wanted, shared: Collection[str] = ()
) -> Columns:
    """Decide what each column is for. `taken` are the ids and the time, and `shared` the columns of several members."""
    table.require(wanted.cures)

    def own(names: list[str]) -> list[str]:
        return list(dict.fromkeys(table.find(name) or name for name in names))

    covariates = own(wanted.covariates)
    others = [name for name in table.names if fold(name) not in map(fold, taken) and name not in covariates]
    if wanted.metrics is None:
        for name in table.repeated:
            table.find(name)  # refuses a repeated name
        reasons = {name: why_no_metric(table, name, dates) for name in others}
        reasons |= {name: "not in the array" for name in others if name in shared and not reasons[name]}
        # A column with a covariate's name is most likely a copy of it, unless it is the only metric.
        copies = [name for name in others if not reasons[name] and fold(name) in map(fold, wanted.in_traits)]
        if len(copies) < sum(not why for why in reasons.values()):
            reasons |= dict.fromkeys(copies, "a covariate in the traits")
        plain = [name for name in others if not reasons[name]]
    else:
        plain, reasons = own(wanted.metrics), dict.fromkeys(others, _NOT_LISTED)
    left_out = {name: why for name, why in reasons.items() if why} | dict.fromkeys(table.unreadable, "unreadable")
    if wanted.metrics is None and not (plain or wanted.in_ratios or covariates):
        raise no_metric(table.label, taken, left_out)
    return Columns(plain, own(wanted.in_ratios), covariates, left_out)


def no_metric(label: str, used: list[str], left_out: dict[str, str]) -> InputError:
    found = some([*used, *(f"{name} ({why})" for name, why in left_out.items())], 20)
    return InputError(
        f"{label}: has no numeric column to use as a metric (it has: {found}). Name one in estimate.metrics. To count a"
        " row for each event, set responses.names to the column of their names."
    )


def join_roles(tables: list[Columns], config: Config, label: str) -> Roles:
    """Join the roles of several tables' columns.

    Columns of the same name in several tables are one. The first table's spelling of it stands.
    """
    settings = config.estimate
    spelling = {fold(name): name for each in reversed(tables) for name in (*each.covariates, *each.values)}

    def own(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(spelling.get(fold(name), name) for name in names))

    plain = own(listed_metrics(config) or (name for each in tables for name in each.plain))
    covariates = own(name for each in tables for name in each.covariates)
    ratios = {name: [own([part])[0] for part in pair] for name, pair in settings.ratios.items()}
    values = own([*plain, *(part for pair in ratios.values() for part in pair)])
    left_out = {name: why for each in tables for name, why in each.left_out.items() if name not in values}
    if both := [name for name in values if name in covariates] + [name for name in settings.ratios if name in plain]:
        raise InputError(
            f'"{both[0]}" is a metric, and is also in estimate.covariates or estimate.ratios. Give it one role.'
        )
    if not values:
        raise no_metric(label, covariates, left_out)
    if len(values) > limits.METRICS:
        raise InputError(
            f"{label}: has {len(values)} metrics, and the limit is {limits.METRICS}. List fewer in estimate.metrics."
        )
    aggregates: dict[str, str] = {own([name])[0]: how for name, how in settings.aggregate.items()}
    metrics = [Metric(name, values.index(name), is_total=aggregates.get(name, "sum") == "sum") for name in plain]
    metrics += [Metric(name, values.index(above), values.index(below)) for name, (above, below) in ratios.items()]
    percentiles = []
    for name, (column, share) in settings.percentiles.items():
        [column] = own([column])
        if column not in plain:
            raise InputError(f'estimate.percentiles has "{column}", which is no metric. List it in estimate.metrics.')
        if fold(name) in (fold(metric.name) for metric in metrics):
            raise InputError(f'estimate.percentiles has "{name}", which names another metric too. Give it its own.')
        percentiles.append(replace(metrics[plain.index(column)], name=name, percentile=share))
    return Roles(values, covariates, metrics, percentiles, aggregates, left_out)


# ----------------------------------------------------------------------------------------------------------------------
# Responses with a row for each event: a metric for each name, or else a warning that the names were added together.

_LONGEST_NAME = 200
_NAMES_EVENTS = re.compile(r"(.*_)?(event|action|activity|metric|measure|kpi|variable)(_(name|type|kind|key))?")
_ANY_AMOUNT = re.compile(r"(.*_)?(value|val|amount|count|cnt|quantity|qty|total|n)")
_MOST_SUSPECTS = 3


@dataclass(frozen=True)
class Events:
    columns: Columns
    values: list[Column]  # for each of `columns.values`, null on the rows of other events
    is_empty: Column  # a row's amount is, and counts as 0
    content: list[Column]
    checks: list[Check]
    warnings: list[Notice]


def _name_text(table: InputTable, column: str) -> Column:
    raw, kind = table.typed(column)
    if not isinstance(kind, T.AtomicType):
        raise table.wrong_type(column, "the names of events")
    trimmed = F.substring(F.trim(raw.cast("string")), 1, _LONGEST_NAME)
    return F.when(~trimmed.isin("", *NULL_MARKERS), trimmed)


def event_names(table: InputTable, column: str) -> dict[str, str]:
    """Return each event's spelling, by its name in lower case. This takes a pass over that column."""
    text = _name_text(table, column)
    spellings = table.frame.where(table.is_row & text.isNotNull()).groupBy(F.lower(text)).agg(F.min(text))
    found = {row[0]: row[1] for row in spellings.take(limits.COLUMNS + 1)}
    if len(found) > limits.COLUMNS:
        raise InputError(
            f'{table.label}: column "{column}" has over {limits.COLUMNS:,} values, so it cannot name the events.'
            " Correct responses.names."
        )
    return dict(sorted(found.items()))


def read_events(table: InputTable, taken: list[str], names: dict[str, str], wanted: Wanted, config: Config) -> Events:
    """Read a table of events, as `responses.names` and `responses.values` describe it.

    `names` come from `event_names`.
    """
    column, amounts = config.responses.names, config.responses.values
    assert column is not None
    table.require(
        ({amounts: "Correct responses.values, or unset it to count the rows."} if amounts else {})
        | {name: wanted.cures[name] for name in wanted.covariates}
    )
    text, keys = _name_text(table, column), {name: key for key, name in names.items()}

    def own(listed: list[str]) -> list[str]:
        return list({fold(name): names.get(fold(name), name) for name in listed}.values())

    # A rare event may have no row yet. One that is nearly another's name is more likely misspelt.
    unseen = [name for name in wanted.metrics or [] if fold(name) not in names]
    others = [*wanted.in_ratios, *wanted.aggregated, *wanted.ranked]
    unknown = [name for name in others if fold(name) not in names and name not in (*unseen, *wanted.covariates)]
    if wrong := unknown + [name for name in unseen if suggestion(name, keys, closeness=0.8)]:
        raise InputError(
            f'{table.label}: column "{column}" has no event "{wrong[0]}" (it has: {some(list(keys), 20)}).'
            f"{suggestion(wrong[0], keys)} Correct it under [estimate]."
        )
    if not names and wanted.metrics is None:
        raise InputError(f"{table.label}: has no row of any event. Check responses.names.")
    covariates = [table.find(name) or name for name in wanted.covariates]
    used = {fold(name) for name in (*taken, column, amounts or column, *covariates)}
    left_out = {name: "not responses.values" for name in table.names if fold(name) not in used}
    plain = list(keys) if wanted.metrics is None else own(wanted.metrics)
    columns = Columns(plain, own(wanted.in_ratios), covariates, left_out)

    [amount], checks = finite_numbers(table, [amounts]) if amounts else ([F.lit(1.0)], [])
    checks.append(Check(text.isNull(), f'column "{column}" is empty', "Every row needs the name of its event."))
    key = F.lower(text)
    means = own([name for name, how in config.estimate.aggregate.items() if how == "mean"])
    counted_as_zero = [keys[name] for name in columns.values if name in keys and name not in means]
    listed = some([f'"{name}"' for name in unseen])
    return Events(
        columns=columns,
        values=[F.when(key == F.lit(keys.get(name)), amount) for name in columns.values],
        is_empty=amount.isNull() & key.isin(counted_as_zero),
        content=[text, amount],
        checks=checks,
        warnings=[warn("event_never_seen", f"{table.label}: has no row of {listed}.", unseen)] if unseen else [],
    )


def suspected_names(table: InputTable, columns: Columns, taken: list[str]) -> dict[str, bool]:
    """Return the unused columns that may name events. Each is marked if it does so even where a member has only one."""
    used = {
        *columns.covariates,
        *map(table.find, taken),
        *(name for name, why in columns.left_out.items() if why == "a time"),
    }
    has_any_amount, found = any(_ANY_AMOUNT.fullmatch(snake_case(name)) for name in columns.values), {}
    for name in table.names:
        snake = snake_case(name)
        if name in used or snake.endswith("id") or not isinstance(table.typed(name)[1], T.StringType | T.IntegralType):
            continue
        if table.is_numeric(name) and not snake.endswith(("_type", "_kind")):
            continue  # a number is a metric, unless it is called a type
        if _NAMES_EVENTS.fullmatch(snake):
            found[name] = has_any_amount
        elif has_any_amount:
            found[name] = False
    return dict(sorted(found.items(), key=lambda item: not item[1])[:_MOST_SUSPECTS])
