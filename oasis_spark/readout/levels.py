"""The levels of each segment: its common values, or bands of a number. No treatment can change them."""

import datetime as dt
import re
from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from oasis_spark.common import limits
from oasis_spark.errors import InputError
from oasis_spark.groups.cells import is_measured
from oasis_spark.readout.experiment import Experiment, sample_chance
from oasis_spark.readout.inputs import Inputs
from oasis_spark.readout.traits import Kind, segment_names
from oasis_spark.runtime.memory import collect
from oasis_spark.stats.members import PRODUCER_SIDE
from oasis_spark.stats.segments import (
    NONE,
    OTHER,
    TraitSample,
    band_names,
    has_large_values,
    quartile_cuts,
    size_cuts,
    whole_number,
)
from oasis_spark.stats.specification import EVERYONE, least_units
from oasis_spark.stats.sums import SAMPLE_MEMBERS
from oasis_spark.tables.times import EPOCH

NO_LEVEL = -1  # where a segment does not apply
_LONGEST_NAME = 200


@dataclass(frozen=True)
class Segment:
    name: str
    levels: list[str]
    first: int  # the number of its first level, among those of all segments
    level: Column  # each member's number, or null where the segment does not apply


def _as_date(day: float) -> str:
    return (EPOCH + dt.timedelta(days=day)).isoformat()


def _banded(number: Column, cuts: list[float], names: list[str]) -> tuple[list[str], Column]:
    band = sum(((number > cut).cast("int") for cut in cuts), F.lit(0))
    return [*names, NONE], F.when(number.isNull(), len(names)).otherwise(band)


def _quartiles(number: Column, sample: TraitSample, kind: Kind) -> tuple[list[str], Column]:
    cuts, known = quartile_cuts(sample), sample.values[~np.isnan(sample.values)]
    spell = _as_date if kind == "date" else whole_number if np.all(known == np.rint(known)) else None
    return _banded(number, cuts, band_names(cuts, spell, onward="later" if kind == "date" else "up"))


def _common_values(people: DataFrame, texts: dict[str, Column], experiment: Experiment) -> dict[str, list[str]]:
    """Return each segment's largest values, in order, among those with enough measured members in every arm on some
    side.
    """
    if not texts:
        return {}
    units = F.count_distinct(experiment.bucket(F.col("unit"))) if experiment.clustered else F.count("*")
    by_cell = (
        people.where(is_measured(F.col("cell")))
        .select("side", "cell", "unit", F.posexplode(F.array(*texts.values())).alias("segment", "value"))
        .groupBy("segment", "value", "side", "cell")
        .agg(units.alias("units"))
    )
    enough = (
        by_cell.where(F.col("units") >= least_units(experiment.clustered))
        .groupBy("segment", "value", "side")
        .agg(F.count("*").alias("arms"), F.sum("units").alias("units"))
        .where(F.col("arms") == len(experiment.config.arms))
    )
    sizes = enough.where(F.col("value") != OTHER).groupBy("segment", "value").agg(F.sum("units").alias("units"))
    rank = F.row_number().over(Window.partitionBy("segment").orderBy(F.desc("units"), "value"))
    found = defaultdict(list)
    for row in sizes.withColumn("rank", rank).where(F.col("rank") <= limits.LEVELS).collect():
        found[list(texts)[row["segment"]]].append(row["value"])
    return {name: found[name] for name in texts}


def _in_reading_order(name: str) -> tuple[str, str]:
    """Return a key to sort by, so that "tier 2" comes before "tier 10"."""
    return re.sub(r"\d+", lambda digits: digits[0].zfill(20), name.casefold()), name


def _listed(text: Column, values: list[str], kind: Kind) -> tuple[list[str], Column]:
    names = sorted((value for value in values if value != NONE), key=float if kind == "number" else _in_reading_order)
    names += [NONE] if NONE in values else []
    level = F.when(text == OTHER, len(names))
    for k, name in enumerate(names):
        level = level.when(text == name, k)
    return [*names, OTHER], level.otherwise(len(names))


def _samples(people: DataFrame, numbers: dict[str, Column], experiment: Experiment) -> dict[str, TraitSample]:
    if not numbers:
        return {}
    chosen = people.where(sample_chance(F.col("member")) < SAMPLE_MEMBERS / sum(experiment.arm_sizes))
    columns = [number.alias(f"number_{k}") for k, number in enumerate(numbers.values())]
    rows = collect(chosen.select("cell", experiment.bucket(F.col("unit")).alias("bucket"), *columns))
    cell, bucket, *values = (np.asarray(column) for column in rows.columns)
    arms = len(experiment.config.arms)
    return {
        name: TraitSample(each.astype(float), cell, bucket, arms, experiment.clustered)
        for name, each in zip(numbers, values, strict=True)
    }


def choose_segments(people: DataFrame, inputs: Inputs) -> list[Segment]:
    """Choose each segment's levels. `people` are the population, with their traits."""
    experiment, kinds = inputs.experiment, inputs.traits.segments if inputs.traits else {}
    names, produces = segment_names(experiment.config), F.col("side") == PRODUCER_SIDE
    numbers = {name: F.col(f"number_{k}") for k, name in enumerate(kinds) if kinds[name] != "text"}
    numbers |= {name: F.when(produces, F.col("size")) for name in names if name not in kinds}
    samples = _samples(people, numbers, experiment)
    texts = {
        name: F.coalesce(F.substring(f"text_{k}", 1, _LONGEST_NAME), F.lit(NONE))
        for k, name in enumerate(kinds)
        if kinds[name] == "text" or has_large_values(samples[name])
    }
    common, segments, first = _common_values(people, texts, experiment), [], EVERYONE + 1
    for name in names:
        if name in common:
            levels, level = _listed(texts[name], common[name], kinds[name])
        elif name in kinds:
            levels, level = _quartiles(numbers[name], samples[name], kinds[name])
        else:
            cuts = size_cuts(samples[name])
            levels, level = _banded(numbers[name], cuts, band_names(cuts, whole_number, least=0))
            level = F.when(produces, level)
        segments.append(Segment(name, levels, first, level + first))
        first += len(levels)
    _require_room(segments, inputs)
    return segments


def _require_room(segments: list[Segment], inputs: Inputs) -> None:
    levels, metrics = sum(len(segment.levels) for segment in segments), len(inputs.responses.roles.metrics)
    results = levels * metrics * (len(inputs.experiment.config.arms) - 1)
    if results > limits.LEVEL_RESULTS:
        raise InputError(
            f"estimate.segments: {levels:,} levels of {metrics} metrics make {results:,} results over the treatment"
            f" arms, and the limit is {limits.LEVEL_RESULTS:,}. List fewer segments, or fewer in estimate.metrics."
        )
