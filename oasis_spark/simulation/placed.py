"""An experiment with placement in memory. The rankers' own merge serves it, and the job's statistics read it out."""

from dataclasses import dataclass, field

import numpy as np

from oasis_spark.common.arrays import BUCKETS, Flags, Floats, Ints
from oasis_spark.common.compiled import compiled
from oasis_spark.common.grouped import sums_by
from oasis_spark.config import Config
from oasis_spark.groups.cells import NO_ARM, POOL, arm_of, arm_served, cell_count, cell_shares, in_arm, is_measured
from oasis_spark.placement.estimator import Reach
from oasis_spark.placement.feedback_tasks import FeedbackSums, Pairs, Summer
from oasis_spark.placement.kind import PLACEMENT
from oasis_spark.placement.review import PlacementSubject, Requests
from oasis_spark.serving.merge import chances_to_win, place
from oasis_spark.simulation.reading import Checked
from oasis_spark.simulation.worlds.feed import best_items
from oasis_spark.simulation.worlds.graph import ArrayGraph
from oasis_spark.simulation.worlds.living import Candidates, History, LivingWorld
from oasis_spark.stats.checks import Names, run_checks, settle
from oasis_spark.stats.members import MemberRows, Members, Tail
from oasis_spark.stats.newcomers import NewcomerEncoder, Newcomers
from oasis_spark.stats.readout import read_out
from oasis_spark.stats.specification import Metric, Specification
from oasis_spark.stats.sums import Encoder, PlainPreview, Sums

# ----------------------------------------------------------------------------------------------------------------------
# The ranker.

_place = compiled(place)
_LIST_LENGTH = 30  # that each ranker returns, which is well beyond what is shown
_TOSSES = 4096  # sets of coins, which the requests take in turn


@compiled
def _serve(
    starts: Ints,
    edge: Ints,
    luck: Floats,
    scores: Floats,
    served_arm: Ints,
    measured_in: Ints,
    chances: Floats,
    coins: Floats,
    weights: Floats,
) -> tuple[Floats, float, float]:
    """Return each edge's attention, the pool's total attention, and how much of that the merge moved.

    `served_arm` is each request's, or −1 in the pool. `measured_in` is the arm of each edge's producer.
    """
    total, in_pool, kept = np.zeros(scores.shape[1]), 0.0, 0.0
    best, lists = np.empty(_LIST_LENGTH + 1), np.empty((len(scores), _LIST_LENGTH + 1), np.int64)
    claims, others = [(0, 0, 0)], [0]
    for request in range(len(served_arm)):
        first, last, own = starts[request], starts[request + 1], served_arm[request]
        if own >= 0:
            count = best_items(first, last, edge, luck, scores[own], best, lists[own])
            for at in range(min(count, len(weights))):
                total[edge[lists[own, at]]] += weights[at]
            continue
        claims.clear()
        others.clear()
        plain = 0
        for arm in range(len(scores)):
            count = best_items(first, last, edge, luck, scores[arm], best, lists[arm])
            plain = plain if arm else min(count, len(weights))
            for at in range(count):
                item = lists[arm, at]
                if measured_in[edge[item]] == arm:
                    claims.append((at, arm, item))
                elif arm == 0 and measured_in[edge[item]] == NO_ARM:
                    others.append(item)
        if claims:
            claims.sort()
            _place(claims, others, chances, coins[request % len(coins)])
        for at in range(min(len(others), len(weights))):
            total[edge[others[at]]] += weights[at]
            in_pool += weights[at]
            for before in range(plain):
                if lists[0, before] == others[at]:
                    kept += min(weights[at], weights[before])
    return total, in_pool, in_pool - kept


@dataclass
class Placing:
    """A ranker that serves a placement, and keeps count of how far it moves the pool's feeds."""

    cell: Ints
    config: Config
    rng: np.random.Generator
    _attention: Floats = field(default_factory=lambda: np.zeros(2))

    def __call__(self, candidates: Candidates) -> Floats:
        live, requests, cell = candidates.live, candidates.requests, self.cell.astype(np.int64)
        total, *in_pool = _serve(
            requests.starts,
            requests.edge,
            requests.luck,
            np.ascontiguousarray(live.p),
            np.where(cell == POOL, -1, arm_served(cell))[requests.consumer],
            np.where(is_measured(cell), arm_of(cell), NO_ARM)[live.producer],
            np.array(chances_to_win([arm.measured for arm in self.config.arms])),
            self.rng.random((_TOSSES, _LIST_LENGTH, len(live.p), 2)),
            np.array(requests.slots),
        )
        self._attention += in_pool
        return np.asarray(total)

    @property
    def moved(self) -> float:
        """Return the share of the pool's attention that went to other items than under the control."""
        return float(self._attention[1] / (self._attention[0] or 1))


# ----------------------------------------------------------------------------------------------------------------------
# The readout.

_RIGHTLY_SERVED = Requests(merged=1_000_000)  # what the log of a ranker that makes no mistake would show


@dataclass(frozen=True)
class Placed:
    """What a readout would see. Each array has a row for every member of the graph."""

    graph: ArrayGraph
    cell: Ints
    bucket: Ints
    values: Floats
    covariates: Floats
    has_values: Flags
    known: Flags | bool = True
    newcomers: Flags | bool = False
    feedback: FeedbackSums | None = None

    def _members(self) -> Members:
        graph, chosen = self.graph, in_arm(self.cell) & self.known
        degrees = np.c_[graph.producer_degree, graph.consumer_degree][:, : 2 if len(graph.producer) else 0]
        return Members(self.bucket, graph.sides, self.cell.astype(int), self.values, degrees, self.covariates)[chosen]

    def _newcomers(self, encoder: Encoder, config: Config) -> Newcomers | None:
        rows = MemberRows(self.bucket, self.graph.sides, self.cell.astype(int), self.values)
        rows = rows[in_arm(self.cell) & self.newcomers]
        totals = NewcomerEncoder(encoder.sides, cell_count(encoder.arms), encoder.values).totals(rows)
        return Newcomers(totals, cell_shares(config), Reach(config.pool_width)) if len(rows.cell) else None

    def read_out(
        self, config: Config, metrics: list[Metric] | None = None, presence: dict[int, int] | None = None
    ) -> Checked:
        """Read the experiment out, and run a real readout's checks. Without `metrics`, each column is one."""
        members, cluster, columns = self._members(), self.graph.cluster, range(self.values.shape[1])
        preview = PlainPreview(members, len(config.arms))
        encoder = Encoder.fit(preview, PLACEMENT.estimators, self.has_values, config.estimate.winsorize)
        spec = Specification(
            arms=config.arm_names,
            metrics=metrics or [Metric(str(column), column) for column in columns],
            has_values=self.has_values,
            options=config.estimate.options,
            clustered=cluster is not None,
            presence=presence or {},
        )
        sums, newcomers = Sums.of(members, encoder), self._newcomers(encoder, config)
        readout = read_out(sums, encoder, spec, PLACEMENT.estimators, Reach(config.pool_width), newcomers)
        units = members.cell
        if cluster is not None:
            units = units[np.unique(cluster[in_arm(self.cell) & self.known], return_index=True)[1]]
        features = range(members.covariates.shape[1] + members.design_features.shape[1])
        subject = PlacementSubject(
            readout=readout,
            sums=sums,
            encoder=encoder,
            spec=spec,
            sample=members,
            names=Names(list(map(str, columns)), list(map(str, features))),
            shares=cell_shares(config),
            group_sizes=sums_by(units, None, cell_count(len(config.arms))),
            tails=[Tail.of(values, np.arange(len(values))) for values in members.values.T],
            ids_of=lambda keys: list(map(str, keys)),
            winsorized=config.estimate.winsorize is not None,
            newcomers=newcomers,
            requests=_RIGHTLY_SERVED,
            mistakes=[],
            feedback=self.feedback,
            kinds=["views"],
            merged_share=1.0,
        )
        warnings = run_checks(subject, PLACEMENT.checks).warnings
        return Checked(readout, settle(warnings, spec, subject.names.values, config.accept))


def draw_units(graph: ArrayGraph, rng: np.random.Generator) -> Ints:
    """Draw the key of each member's cluster, or else of the member. Its last bits are its bucket."""
    keys = rng.integers(2**62, size=graph.members)
    return keys if graph.cluster is None else keys[graph.cluster]


def _views(history: History, cell: Ints, unit: Ints, config: Config) -> FeedbackSums:
    seen = np.flatnonzero(
        (history.feedback["views"] > 0) & (in_arm(cell)[history.producer] | in_arm(cell)[history.consumer])
    )
    producer, consumer, cell = history.producer[seen], history.consumer[seen], cell.astype(int)
    views = history.feedback["views"][seen, None]
    pairs = Pairs(producer, unit[producer], cell[producer], unit[consumer], cell[consumer], views)
    return Summer(cell_shares(config), config.pool_width).at_once(pairs)


def play_placed(world: LivingWorld, cell: Ints, config: Config, rng: np.random.Generator) -> tuple[Placed, float]:
    """Play one experiment. Return what a readout would see, with views as feedback, and `Placing.moved`."""
    ranker, unit = Placing(cell, config, rng), draw_units(world.log, rng)
    history = world.play(ranker, rng)
    seen = Placed(
        graph=world.log,
        cell=cell,
        bucket=unit % BUCKETS,
        values=history.responses.astype(float),
        covariates=np.empty((len(cell), 0)),
        has_values=world.has_values,
        known=world.known,
        newcomers=world.exists & ~world.known,
        feedback=_views(history, cell, unit, config),
    )
    return seen, ranker.moved
