"""Members in arms who are outside the population, where they are counted."""

from dataclasses import dataclass
from functools import partial

from oasis_spark.errors import InputError, counted
from oasis_spark.groups.shares import cell_shares
from oasis_spark.readout.inputs.experiment import Experiment
from oasis_spark.readout.reduce.census import Census
from oasis_spark.readout.reduce.tabulation import Tabulated
from oasis_spark.readout.tasks.members import NEWCOMERS, added
from oasis_spark.readout.tasks.rows import as_newcomers
from oasis_spark.readout.tasks.summing import Rows, sum_newcomers
from oasis_spark.runtime.shards.gathering import collect_by_key
from oasis_spark.stats.effects.newcomers import NewcomerEncoder, Newcomers
from oasis_spark.stats.estimators.dose.estimator import LEAST_MEMBERS
from oasis_spark.stats.sums.encoder import SAMPLE_MEMBERS, Encoder
from oasis_spark.stats.sums.members import PRODUCER_SIDE


@dataclass(frozen=True)
class Counted:
    """The newcomers who were seen: those who have a row of responses or feedback."""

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
    return Counted(Rows(members.tables[NEWCOMERS], list(census.presence), []), size, int(sum(by_table)))


def total_newcomers(found: Counted, members: Tabulated, encoder: Encoder) -> Newcomers | None:
    """None if there is none."""
    if not found.size:
        return None
    shards = members.shards.only(found.rows.name)
    sample = as_newcomers(shards.total(partial(found.rows.sample, share=SAMPLE_MEMBERS / found.size))["sample"].rows)
    own = NewcomerEncoder.fit(sample, encoder)
    totals, task = own.totals(sample[:0]), partial(sum_newcomers, rows=found.rows, encoder=own)
    for (bucket,), sums in collect_by_key(shards, task, added, members.count).items():
        totals[bucket] = sums
    shares = cell_shares(members.inputs.experiment.config)
    return Newcomers(totals, shares, members.consumers.get(NEWCOMERS))
