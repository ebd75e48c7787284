"""Experiments in the busy feed, designed and read out in memory by the functions that the Spark jobs call."""

from dataclasses import replace

import numpy as np

from oasis_spark.api import load_config
from oasis_spark.boosts.stats.curve import direction_count
from oasis_spark.common.limits import FEW_NEW_EDGES
from oasis_spark.groups.cells import POOL, arm_served, in_arm
from oasis_spark.simulation.reading import analyse
from oasis_spark.simulation.trials import Delivered, design_in_memory, draw_cells, draw_jitter, fit_curves, record
from oasis_spark.simulation.worlds.graph import ArrayGraph

SETTINGS = load_config(
    {
        "name": "busy",
        "edges": {"bipartite": True},
        "arms": [{"name": "control"}, {"name": "treatment"}],
        "compensation": {"new_edges": True, "jitter": 0.3},
        "solver": {"method": "projection"},
        "estimate": {"bootstrap": 20},
    }
)


class BusyExperiment:
    """One week's log and a fortnight's requests. Creators are numbered first, and then viewers."""

    def __init__(self, feed, rng, steepness=1.0):
        logged, members = feed.requests(7, rng).sum(axis=(0, 3)), feed.creators + feed.viewers
        self.feed, self.pairs = feed, np.nonzero(logged)
        producer, consumer = feed.author[self.pairs], feed.creators + self.pairs[0]
        side = (np.arange(members) >= feed.creators).astype(int)
        graph = ArrayGraph(members, producer, consumer, np.empty(0), np.ones(len(producer)), side)
        self.graph = replace(graph.scored(*((each * logged)[self.pairs] for each in feed.scores)), steepness=steepness)
        self.requests = feed.requests(14, rng)
        self.plain = np.array([feed.attention(self.requests, scores).sum(axis=0) for scores in feed.scores])
        rates = [feed.by_creator(feed.expected_likes(attention)) for attention in self.plain]
        control, treatment = (feed.posts(rng.poisson(rate, (300, feed.creators))).mean() for rate in rates)
        self.effect = treatment - control

    def _likes(self, trial, rng):
        feed, cell = self.feed, trial.cell[self.feed.creators :]
        factors, pool = trial.producer_boosts[feed.author], cell == POOL
        factors[self.pairs] = trial.pair_boosts
        attention = self.plain[arm_served(cell), np.arange(feed.viewers)]
        attention[pool] = feed.attention(self.requests[:, pool], (feed.scores[0] * factors)[pool]).sum(axis=0)
        return rng.poisson(feed.expected_likes(attention)).astype(float)

    def read_out(self, rng):
        """Draws new groups. Metric "0" is the creators' posts, and "1" is the same without their own noise."""
        feed, graph = self.feed, self.graph
        trial = design_in_memory(graph, draw_cells(graph, SETTINGS, rng), SETTINGS, draw_jitter(graph, SETTINGS, rng))
        likes, responses = self._likes(trial, rng), np.zeros((graph.members, 2))
        posts = feed.posts(feed.by_creator(likes))
        responses[: feed.creators] = np.c_[posts + rng.normal(size=len(posts)), posts]

        liked = np.nonzero(likes * in_arm(trial.cell)[feed.author])
        delivered = Delivered(feed.author[liked], feed.creators + liked[0], likes[liked])
        on_edges = likes[self.pairs]
        has_new_pairs = on_edges.sum() < (1 - FEW_NEW_EDGES) * likes.sum()
        curves = [None, None] if has_new_pairs else fit_curves(trial, [on_edges[k] for k, _, _ in trial.outgoing], rng)
        seen = record(trial, delivered, responses, rng, curves, np.arange(graph.members) % direction_count(2))
        of_creators = np.array([[True, True], [False, False]])
        return analyse(seen, SETTINGS, new_edges=has_new_pairs, has_values=of_creators)
