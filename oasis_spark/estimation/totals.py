"""Rows combined by their keys, in a form that gives the totals through earlier days too, with no second read."""

import datetime as dt
from dataclasses import dataclass
from typing import Self

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.runtime.cache import Cache
from oasis_spark.tables.times import day_number

DAY = "day"  # the column of a row's day, where totals are wanted through earlier ones


@dataclass(frozen=True)
class Figure:
    name: str
    of_rows: Column
    of_parts: Column  # the same aggregate, from those of several stretches of days
    finished: Column | None = None  # what the total is then turned into, from all the figures

    @classmethod
    def summed(cls, name: str, of_rows: Column) -> Self:
        return cls(name, of_rows, F.sum(name))


@dataclass(frozen=True)
class Totals:
    parts: DataFrame  # a row for each key, and for each stretch between the cuts if there are any
    keys: list[str]
    figures: list[Figure]
    cuts: list[dt.date]

    @classmethod
    def of(
        cls, rows: DataFrame, keys: dict[str, Column], figures: list[Figure], cuts: list[dt.date], cache: Cache
    ) -> Self:
        groups = [column.alias(name) for name, column in keys.items()]
        if cuts:
            ends = F.array(*(F.lit(day_number(cut)) for cut in cuts))
            earlier = F.filter(
                ends, lambda end: F.coalesce(end < F.col(DAY), F.lit(True))
            )  # with no day, it comes last
            groups.append(F.size(earlier).alias("stretch"))
        parts = rows.groupBy(*groups).agg(*(figure.of_rows.alias(figure.name) for figure in figures))
        return cls(cache.keep(parts) if cuts else parts, list(keys), figures, cuts)

    def through(self, day: dt.date | None) -> DataFrame:
        """`day` is one of the cuts, or None for all the rows."""
        totals = self.parts if day is None else self.parts.where(F.col("stretch") <= self.cuts.index(day))
        if self.cuts:
            totals = totals.groupBy(*self.keys).agg(*(figure.of_parts.alias(figure.name) for figure in self.figures))
        finished = {figure.name: figure.finished for figure in self.figures if figure.finished is not None}
        return totals.withColumns(finished) if finished else totals
