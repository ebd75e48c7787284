"""What each column of a table is for: a metric, a covariate, a time, or nothing."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from pyspark.sql import types as T

from oasis_spark.common import limits
from oasis_spark.common.names import fold
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some
from oasis_spark.stats.specification import Metric
from oasis_spark.tables.likely import snake_case
from oasis_spark.tables.samples import first_values, with_quoted_numbers
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import look_like_times

_PARTITION, _NOT_LISTED = "a partition", "not in estimate.metrics"
# Each is matched against the whole name, in snake case.
_INDEX = re.compile(r"_*index(_level_\d+)?_*|level_\d|unnamed:?_\d+|column_1|_c0|\.\.\.1|row(_?(num|number|names))?")
_TIME = re.compile(r"day|week|month|year|hour|ds|weekday|day_of_week|(.*_)?(at|(?<!_to_)date|dt|ts|timestamp)")
_ID = re.compile(r"(.*_)?(id|uuid|guid|key)|(user|member|account)id|producer|consumer|arm|variant|group|cluster|bucket")


@dataclass(frozen=True)
class Wanted:
    """The columns that the settings ask of the responses."""

    metrics: list[str] | None
    in_ratios: list[str]
    aggregated: list[str]
    covariates: list[str]
    in_traits: list[str]  # the other covariates

    @classmethod
    def of(cls, config: Config, in_traits: list[str]) -> Self:
        settings = config.estimate
        in_ratios = [name for pair in settings.ratios.values() for name in pair]
        covariates = [name for name in settings.covariates if name not in in_traits]
        return cls(settings.metrics, in_ratios, list(settings.aggregate or {}), covariates, in_traits)

    @property
    def cures(self) -> dict[str, str]:
        """For each column, what to do if it is absent."""
        listed = {"metrics": self.metrics or [], "ratios": self.in_ratios, "aggregate": self.aggregated}
        cures = {name: f"Correct estimate.{key}." for key, names in listed.items() for name in names}
        return cures | dict.fromkeys(self.covariates, "Correct estimate.covariates, or pass it in --traits.")

    def among(self, offered: set[str]) -> "Wanted":
        """`offered` are folded names."""

        def kept(names: list[str]) -> list[str]:
            return [name for name in names if fold(name) in offered]

        metrics = None if self.metrics is None else kept(self.metrics)
        return Wanted(metrics, kept(self.in_ratios), kept(self.aggregated), kept(self.covariates), self.in_traits)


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
    """Over all the tables."""

    values: list[str]  # the columns that metrics are made of
    covariates: list[str]
    metrics: list[Metric]
    aggregates: dict[str, str]  # those that the settings name
    left_out: dict[str, str]  # every other column, with the reason

    def is_mean(self, name: str) -> bool:
        return self.aggregates.get(name) == "mean"

    @property
    def ignored(self) -> list[str]:
        """Those that might have been expected to be metrics."""
        return [name for name, why in self.left_out.items() if why not in (_PARTITION, _NOT_LISTED)]


def examined(table: InputTable, used: list[str]) -> tuple[InputTable, list[str]]:
    """The table with its quoted numbers marked, and its columns of dates. Those `used` need no look."""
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


def assign_roles(table: InputTable, taken: list[str], dates: list[str], wanted: Wanted) -> Columns:
    """`taken` are the columns of ids and of the time."""
    table.require(wanted.cures)

    def own(names: list[str]) -> list[str]:
        return list(dict.fromkeys(table.find(name) or name for name in names))

    covariates = own(wanted.covariates)
    others = [name for name in table.names if fold(name) not in map(fold, taken) and name not in covariates]
    if wanted.metrics is None:
        for name in table.repeated:
            table.find(name)  # refuses a repeated name
        reasons = {name: why_no_metric(table, name, dates) for name in others}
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
    """Columns of the same name in several tables are one. The first table's spelling of it stands."""
    settings = config.estimate
    spelling = {fold(name): name for each in reversed(tables) for name in (*each.covariates, *each.values)}

    def own(names: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(spelling.get(fold(name), name) for name in names))

    plain = own(settings.metrics or (name for each in tables for name in each.plain))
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
    metrics = [Metric(name, values.index(name)) for name in plain]
    metrics += [Metric(name, *map(values.index, pair)) for name, pair in ratios.items()]
    aggregates: dict[str, str] = {own([name])[0]: how for name, how in (settings.aggregate or {}).items()}
    return Roles(values, covariates, metrics, aggregates, left_out)
