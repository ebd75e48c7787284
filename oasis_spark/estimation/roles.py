"""What each column of a table is for: a metric, a covariate, a time, or nothing."""

import re
from collections.abc import Callable
from dataclasses import dataclass

from pyspark.sql import types as T

from oasis_spark import limits
from oasis_spark.config import Config
from oasis_spark.errors import InputError, some
from oasis_spark.inference.plan import Metric
from oasis_spark.tables.samples import first_values, with_quoted_numbers
from oasis_spark.tables.sniff import fold
from oasis_spark.tables.table import InputTable
from oasis_spark.tables.times import look_like_times

_PARTITION, _NOT_LISTED = "a partition", "not in estimate.metrics"
# Each is matched against the whole name, in snake case.
_INDEX = re.compile(r"_*index(_level_\d+)?_*|level_\d|unnamed:?_\d+|column_1|_c0|\.\.\.1|row(_?(num|number|names))?")
_TIME = re.compile(r"day|week|month|year|hour|ds|weekday|day_of_week|(.*_)?(at|(?<!_to_)date|dt|ts|timestamp)")
_ID = re.compile(r"(.*_)?(id|uuid|guid|key)|(user|member|account)id|producer|consumer|arm|variant|group|cluster|bucket")


@dataclass(frozen=True)
class Roles:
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


def snake_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])|[ -]+", "_", name).lower()


def _why_no_metric(table: InputTable, name: str, dates: list[str]) -> str | None:
    snake = snake_case(name)
    if fold(name) in table.partitions:
        return _PARTITION
    if name in dates:
        return "a time"
    if not table.is_numeric(name):
        return "not numeric"
    if fold(name) in table.indexes or _INDEX.fullmatch(snake):
        return "an index"
    return "a time" if _TIME.fullmatch(snake) else "an id" if _ID.fullmatch(snake) else None


def assign_roles(table: InputTable, taken: list[str], dates: list[str], config: Config, in_traits: list[str]) -> Roles:
    """`taken` are the columns of ids and of the time, and `in_traits` the covariates that `--traits` has."""
    settings = config.estimate
    in_ratios = [name for pair in settings.ratios.values() for name in pair]
    wanted = [name for name in settings.covariates if name not in in_traits]
    listed = {"metrics": settings.metrics or [], "ratios": in_ratios, "aggregate": list(settings.aggregate or {})}
    cures = {name: f"Correct estimate.{key}." for key, names in listed.items() for name in names}
    table.require(cures | dict.fromkeys(wanted, "Correct estimate.covariates, or pass it in --traits."))

    def own(names: list[str]) -> list[str]:
        return list(dict.fromkeys(table.find(name) or name for name in names))

    covariates = own(wanted)
    others = [name for name in table.names if fold(name) not in map(fold, taken) and name not in covariates]
    if settings.metrics is None:
        for name in table.repeated:
            table.find(name)  # refuses a repeated name
        reasons = {name: _why_no_metric(table, name, dates) for name in others}
        # A column with a covariate's name is most likely a copy of it, unless it is the only metric.
        copies = [name for name in others if not reasons[name] and fold(name) in map(fold, in_traits)]
        if len(copies) < sum(not why for why in reasons.values()):
            reasons |= dict.fromkeys(copies, "a covariate in the traits")
        plain = [name for name in others if not reasons[name]]
    else:
        plain, reasons = own(settings.metrics), dict.fromkeys(others, _NOT_LISTED)
    left_out = {name: why for name, why in reasons.items() if why} | dict.fromkeys(table.unreadable, "unreadable")
    if not plain and not in_ratios:
        found = some([*taken, *(f"{name} ({why})" for name, why in left_out.items())], 20)
        raise InputError(
            f"{table.label}: has no numeric column to use as a metric (it has: {found}). Name one in estimate.metrics."
            " To count a row for each event, set responses.names to the column of their names."
        )
    return with_metrics(table, plain, covariates, left_out, config, table.find)


def with_metrics(
    table: InputTable,
    plain: list[str],
    covariates: list[str],
    left_out: dict[str, str],
    config: Config,
    find: Callable[[str], str | None],
) -> Roles:
    """The `plain` metrics and the settings' ratios. `find` gives the table's own spelling of a name in the settings."""
    settings = config.estimate
    ratios = {name: [find(part) or part for part in pair] for name, pair in settings.ratios.items()}
    values = list(dict.fromkeys([*plain, *(part for pair in ratios.values() for part in pair)]))
    left_out = {name: why for name, why in left_out.items() if name not in values}
    if both := [name for name in values if name in covariates] + [name for name in settings.ratios if name in plain]:
        raise InputError(
            f'"{both[0]}" is a metric, and is also in estimate.covariates or estimate.ratios. Give it one role.'
        )
    if not values:
        raise InputError(f"{table.label}: has no row of any event. Check responses.names.")
    if len(values) > limits.METRICS:
        raise InputError(
            f"{table.label}: has {len(values)} metrics, and the limit is {limits.METRICS}. List fewer in"
            " estimate.metrics."
        )
    metrics = [Metric(name, values.index(name)) for name in plain]
    metrics += [Metric(name, *map(values.index, pair)) for name, pair in ratios.items()]
    aggregates: dict[str, str] = {find(name) or name: how for name, how in (settings.aggregate or {}).items()}
    return Roles(values, covariates, metrics, aggregates, left_out)
