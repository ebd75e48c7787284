"""Algorithm 2: members' rows to sums on Spark, and sums to effects on the driver."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.errors import InputError
from oasis_spark.readout.inputs.budget import pass_bytes
from oasis_spark.readout.reduce.census import Census, take_census
from oasis_spark.readout.reduce.covariates import Covariates, settle_covariates
from oasis_spark.readout.reduce.coverage import Coverage, check_coverage
from oasis_spark.readout.reduce.newcomers import Counted, count_newcomers, total_newcomers
from oasis_spark.readout.reduce.tabulation import Tabulated
from oasis_spark.readout.tasks.members import PEOPLE
from oasis_spark.readout.tasks.rows import as_members
from oasis_spark.readout.tasks.summing import Rows, sum_members
from oasis_spark.runtime.shards.gathering import collect_by_key, count_shards
from oasis_spark.stats.effects.newcomers import Newcomers
from oasis_spark.stats.effects.readout import Readout, read_out
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.specification import Specification
from oasis_spark.stats.sums.by_bucket import GrowingSums, Sums, size_in_bytes
from oasis_spark.stats.sums.consumers import Consumers
from oasis_spark.stats.sums.encoder import Encoder, Preview
from oasis_spark.stats.sums.members import Members
from oasis_spark.stats.verdict.decision import Results


@dataclass(frozen=True)
class Prepared:
    """All that is settled for one day before its members are summed."""

    members: Tabulated
    census: Census
    coverage: Coverage
    covariates: Covariates
    spec: Specification
    rows: Rows
    sample: Members  # of a bounded size
    counted: Counted | None  # only if newcomers are counted
    encoders: list[Encoder]  # a second one goes without `estimate.winsorize`

    @property
    def consumers(self) -> Consumers | None:
        return self.members.consumers.get(PEOPLE)

    @classmethod
    def of(cls, members: Tabulated, judged: bool) -> Self:
        """Only a readout that is `judged` is made without its caps too, if any column has one."""
        inputs, observed = members.inputs, members.model.observed
        experiment, config = inputs.experiment, inputs.experiment.config
        census = take_census(members.tally, inputs)
        coverage = check_coverage(census, config.arm_names, inputs.feedback is not None)
        if inputs.traits and not census.with_traits.any():
            raise InputError(
                f"{inputs.traits.label}: shares no id with the members in the design's arms. Check that both use the"
                " same ids."
            )
        covariates = settle_covariates(members.tally, census, inputs)
        spec = Specification(
            arms=config.arm_names,
            metrics=inputs.responses.roles.metrics,
            has_values=census.has_values,
            options=config.estimate.options,
            clustered=experiment.clustered,
            has_doses=coverage.shadow_feedback and (observed is not None or not experiment.pilot),
            has_shadow=coverage.shadow_responses,
            presence=census.presence,
        )
        counted = count_newcomers(members, census) if experiment.newcomers.are_counted else None
        rows = Rows(members.tables[PEOPLE], list(census.presence), list(covariates.columns.values()))
        sample = as_members(rows.finished(members.tally["sample"].rows))
        preview = Preview(sample, census.ranges, observed, experiment.has_pool)
        encoders = [Encoder.fit(preview, ESTIMATORS, census.has_values, config.estimate.winsorize)]
        if judged and np.isfinite(encoders[0].values.high).any():
            encoders.append(Encoder.fit(preview, ESTIMATORS, census.has_values, None))
        return cls(members, census, coverage, covariates, spec, rows, sample, counted, encoders)


@dataclass(frozen=True)
class Analysis:
    prepared: Prepared
    sums: Sums
    readout: Readout
    newcomers: Newcomers | None  # only if any are counted
    uncapped: Readout | None

    @property
    def encoder(self) -> Encoder:
        return self.prepared.encoders[0]

    @property
    def results(self) -> Results:
        uncapped = self.uncapped.headline_means if self.uncapped else None
        return Results(self.readout.headline_means, uncapped)


def fetch_sums(wanted: list[tuple[Prepared, Encoder]]) -> list[Sums]:
    """Sum the members for each day and encoder. What the driver receives does not grow with the tasks.

    It usually takes one pass over the kept members. Large sums are fetched a part at a time, since the JVM holds
    several copies of a result. If it runs out of memory while fetching one, Spark waits for that result for ever.
    """
    day, encoder = wanted[0]
    members, size = day.members, size_in_bytes(Sums.of(day.sample[:1], encoder))
    room = pass_bytes(members.shards.spark)
    groups = min(max(members.count, count_shards(size), 2 ** math.ceil(math.log2(max(size / room, 1)))), BUCKETS)
    passes, days_at_once = math.ceil(groups / max(room * groups // size, 1)), max(room // size, 1)
    totals: list[GrowingSums] = []
    for start in range(0, len(wanted), days_at_once):
        some = [(each.rows, own) for each, own in wanted[start : start + days_at_once]]
        shards = members.shards.only(*(rows.name for rows, _ in some))
        totals += [GrowingSums() for _ in some]
        for first in range(passes):
            task = partial(sum_members, wanted=some, groups=groups, chosen=range(first, groups, passes))
            pieces = collect_by_key(shards, task, Sums.merge, members.count)
            for key in sorted(pieces):
                totals[start + key[0]].add(pieces.pop(key))
    return [total.finished() for total in totals]


def _read_out(day: Prepared, encoder: Encoder, sums: Sums) -> tuple[Readout, Newcomers | None]:
    newcomers = total_newcomers(day.counted, day.members, encoder) if day.counted else None
    return read_out(sums, encoder, day.spec, day.consumers, newcomers=newcomers), newcomers


def analyse(days: list[Prepared]) -> list[Analysis]:
    """Estimate every effect for each of these days, which were tabulated together."""
    # The readouts without caps come first, so that their sums are gone before the others are fetched.
    uncapped = [
        _read_out(day, day.encoders[1], *fetch_sums([(day, day.encoders[1])]))[0] if day.encoders[1:] else None
        for day in days
    ]
    all_sums = fetch_sums([(day, day.encoders[0]) for day in days]) if days else []
    return [
        Analysis(day, sums, *_read_out(day, day.encoders[0], sums), without_caps)
        for day, sums, without_caps in zip(days, all_sums, uncapped, strict=True)
    ]
