"""Members' rows to sums on Spark, and sums to effects on the driver."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.errors import InputError, counted
from oasis_spark.groups.cells import cell_shares
from oasis_spark.readout.budget import pass_bytes
from oasis_spark.readout.census import Census, Covariates, Coverage, check_coverage, settle_covariates, take_census
from oasis_spark.readout.experiment import Experiment
from oasis_spark.readout.member_tasks import NEWCOMERS, PEOPLE, Rows, added, sum_members, sum_newcomers
from oasis_spark.readout.members import Tabulated
from oasis_spark.runtime.shards.gathering import collect_by_key, count_shards
from oasis_spark.stats.estimators import DesignSums, Registry
from oasis_spark.stats.members import PRODUCER_SIDE, Members
from oasis_spark.stats.newcomers import Newcomers
from oasis_spark.stats.readout import Readout, read_out
from oasis_spark.stats.specification import LEAST_MEMBERS, Specification
from oasis_spark.stats.sums import SAMPLE_MEMBERS, Encoder, GrowingSums, Sums, size_in_bytes

# ----------------------------------------------------------------------------------------------------------------------
# Members in arms who are outside the population, where they are counted.


@dataclass(frozen=True)
class Counted:
    """The newcomers who were seen: those who have a row of responses, or one in a table of pairs."""

    rows: Rows
    size: int
    response_rows: int


def require_a_hash(experiment: Experiment) -> None:
    if experiment.config.estimate.newcomers and experiment.first.assignment.table:
        raise InputError(
            "estimate.newcomers is true, but the design's groups came from --members, and whoever that table leaves out"
            " is in no arm. Unset it. To count members who have no edge yet, list them in that table."
        )


def count_newcomers(members: Tabulated, census: Census) -> Counted:
    (size, producers), by_table = members.tally["newcomers"].tolist(), members.tally["newcomers_rows"]
    is_asked = members.inputs.experiment.config.estimate.newcomers  # or else the tables were seen to have them
    for table, listed in zip(census.tables, by_table, strict=True):
        is_needed = table.sides[PRODUCER_SIDE] or not any(by_table)
        if is_asked and is_needed and not listed and producers >= LEAST_MEMBERS:
            raise InputError(
                f"{table.label}: has no row for any of the {counted(producers, 'newcomer')} who got feedback. They"
                " cannot all be taken for zeros. Export it for every member, or set estimate.newcomers = false."
            )
    return Counted(
        Rows(members.tables[NEWCOMERS], list(census.presence), [], members.view.as_newcomers()),
        size,
        int(sum(by_table)),
    )


def total_newcomers(found: Counted, members: Tabulated, encoder: Encoder) -> Newcomers | None:
    """Return the newcomers' sums, or None if there is no newcomer."""
    if not found.size:
        return None
    shards = members.shards.select(found.rows.name)
    sample = found.rows.as_arrays(
        shards.total(partial(found.rows.sample, share=SAMPLE_MEMBERS / found.size))["sample"].rows
    )
    own = members.view.newcomer_encoder(sample, encoder)
    totals, task = own.totals(sample[:0]), partial(sum_newcomers, rows=found.rows, encoder=own)
    for (bucket,), sums in collect_by_key(shards, task, added, members.count).items():
        totals[bucket] = sums
    shares = cell_shares(members.inputs.experiment.config)
    return Newcomers(totals, shares, members.view.design_sums(NEWCOMERS))


@dataclass(frozen=True)
class Prepared:
    """All that is settled for one day before its members are summed."""

    members: Tabulated
    census: Census
    coverage: Coverage
    covariates: Covariates
    spec: Specification
    estimators: Registry  # those of the kind of design that the tables can support
    rows: Rows
    sample: Members  # of a bounded size
    counted: Counted | None  # only if newcomers are counted
    encoders: list[Encoder]  # a second one goes without `estimate.winsorize`

    @property
    def design_sums(self) -> DesignSums | None:
        return self.members.view.design_sums(PEOPLE)

    @classmethod
    def of(cls, members: Tabulated, judged: bool) -> Self:
        """Prepare one day's members for their sums.

        Only a readout that is `judged` is made without its caps too, if any column has one.
        """
        inputs, view = members.inputs, members.view
        experiment, config = inputs.experiment, inputs.experiment.config
        census = take_census(members.tally, inputs)
        every_estimator = config.kind.estimators
        coverage = check_coverage(census, config.arm_names, every_estimator)
        unsupported, reasons = view.unsupported(config.arm_names)
        coverage = replace(coverage, warnings=coverage.warnings + reasons)
        estimators = {name: each for name, each in every_estimator.items() if name not in unsupported}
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
            has_shadow=coverage.shadow_responses,
            presence=census.presence,
            percentiles=inputs.responses.roles.percentiles,
        )
        counted = count_newcomers(members, census) if experiment.newcomers.are_counted else None
        rows = Rows(members.tables[PEOPLE], list(census.presence), list(covariates.columns.values()), view.as_members())
        sample = rows.as_arrays(rows.finished(members.tally["sample"].rows))
        preview = view.preview(sample, len(config.arms))
        encoders = [Encoder.fit(preview, every_estimator, census.has_values, config.estimate.winsorize)]
        if judged and np.isfinite(encoders[0].values.high).any():
            encoders.append(Encoder.fit(preview, every_estimator, census.has_values, None))
        return cls(members, census, coverage, covariates, spec, estimators, rows, sample, counted, encoders)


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
        shards = members.shards.select(*(rows.name for rows, _ in some))
        totals += [GrowingSums() for _ in some]
        for first in range(passes):
            task = partial(sum_members, wanted=some, groups=groups, chosen=range(first, groups, passes))
            pieces = collect_by_key(shards, task, Sums.merge, members.count)
            for key in sorted(pieces):
                totals[start + key[0]].add(pieces.pop(key))
    sums = [total.finished() for total in totals]
    # The steps of a ramp are combined bucket by bucket, so each must have the same rows.
    return [Sums.merge([each], np.arange(BUCKETS)) for each in sums] if members.inputs.experiment.has_steps else sums


def _read_out(day: Prepared, encoder: Encoder, sums: Sums) -> tuple[Readout, Newcomers | None]:
    newcomers = total_newcomers(day.counted, day.members, encoder) if day.counted else None
    return read_out(sums, encoder, day.spec, day.estimators, day.design_sums, newcomers), newcomers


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
