"""For some days at once: a row for each member, left in its home, and the counts and samples that the driver needs."""

from dataclasses import dataclass
from functools import partial
from operator import itemgetter

import numpy as np

from oasis_spark.common.arrays import BUCKETS
from oasis_spark.groups.shares import ranking_shares
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.reduce.homes import Homes
from oasis_spark.readout.tasks import edges, members
from oasis_spark.readout.tasks.points import Point
from oasis_spark.runtime.cache import Cache
from oasis_spark.runtime.shards.gathering import collect_by_key, merged_by_key
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.runtime.shards.tallies import MERGED, TALLY
from oasis_spark.stats.estimators import ESTIMATORS
from oasis_spark.stats.exposure.model import FeedbackModel
from oasis_spark.stats.exposure.producer_sums import ProducerSums
from oasis_spark.stats.sums.consumers import Consumers, Crossings
from oasis_spark.stats.sums.encoder import SAMPLE_MEMBERS


@dataclass(frozen=True)
class Tabulated:
    """The members through one day."""

    inputs: Inputs
    model: FeedbackModel
    shards: Shards  # while the cache lasts. They are shared with the other days
    count: int  # of those
    tables: dict[int, str]  # their names there, for `members.PEOPLE` and `members.NEWCOMERS`
    tally: Tally
    consumers: dict[int, Consumers]  # likewise. Empty unless `dose` works from observed feedback


def _point(inputs: Inputs, model: FeedbackModel) -> Point:
    experiment = inputs.experiment
    shares = ranking_shares(np.array(experiment.arm_sizes), experiment.first.counts.members)
    sums = ProducerSums(list(ESTIMATORS.values()), model.curves, shares, experiment.pilot)
    return Point(inputs.stretch, experiment.weights, experiment.jittered, sums, model)


def tabulate(days: list[tuple[Inputs, FeedbackModel]], homes: Homes, by_level: bool, cache: Cache) -> list[Tabulated]:
    """`by_level` asks for the consumers' sums within each level of the segments too."""
    (inputs, first_model), points = days[0], [_point(*day) for day in days]
    experiment, config = inputs.experiment, inputs.experiment.config
    tabulating = members.Tabulating(
        points=points,
        combining=inputs.by_member.combining,
        sides=2 if config.edges.bipartite else 1,
        clustered=experiment.clustered,
        counts_newcomers=experiment.newcomers.are_counted,
        by_level=by_level,
        has_whole_buckets=not experiment.clustered and homes.count <= BUCKETS,
        sampled=SAMPLE_MEMBERS / max(homes.survey["size"], 1),
    )
    edge_sums = homes.edges.map(partial(edges.sum_edges, points=points, has_feedback=inputs.feedback is not None))
    shards = homes.members.beside(edge_sums.sent(homes.count)).map(tabulating).kept(cache)
    tally, sums = shards.only(TALLY).total(itemgetter(TALLY)), {}
    if first_model.observed:
        given = shards.only(*map(members.consumers_name, range(len(points))))
        if not tabulating.has_whole_buckets:
            pieces = partial(members.crossings_by_producers, groups=homes.groups)
            merged = merged_by_key(given, pieces, Crossings.merge, homes.count)
            given = merged.map(lambda shard: {MERGED: members.consumers_sums(shard[MERGED])})
        sums = collect_by_key(given, members.all_points, members.added, homes.count)

    found = []
    for number, (inputs, model) in enumerate(days):
        tables = {who: members.table_name(who, number) for who in (members.PEOPLE, members.NEWCOMERS)}
        consumers = {}
        for who in tables if model.observed else ():
            assert model.observed is not None
            own = {key[2]: each for key, each in sums.items() if key[:2] == (number, who)}
            consumers[who] = Consumers(model.observed.weighting.audience, own)
        own_tally = {name: value for (point, name), value in tally.items() if point == number}
        found.append(Tabulated(inputs, model, shards, homes.count, tables, own_tally, consumers))
    return found
