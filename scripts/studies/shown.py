"""What a log of the items shown does to a design and its headline, against a log of all the items considered.

Both logs are of the same requests in a sorted feed, and the experiment then runs on other requests.
"""

import argparse
import copy
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from oasis_spark.api import Config, load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.boosts.stats.design_checks import check_log_cover
from oasis_spark.common.arrays import Ints
from oasis_spark.groups.cells import arm_served
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.reading import analyse, delivery_of
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import Observation, design_in_memory, play
from oasis_spark.simulation.worlds.feed import ATTENTION, Feed, Requests
from oasis_spark.simulation.worlds.graph import ArrayGraph, gently_favour_the_small, heavy_tailed
from oasis_spark.simulation.worlds.moving import RESPONSES, FeedWorld

STEERED = ("compensation.new_edges=true", "compensation.jitter=0.3", "risk.new_edge_cap=10")
DESIGNS = {"new_edges": STEERED, "plain": (), "pilot": (*STEERED, "compensation.targets=pooled")}
COLUMNS = {"new_edges": "With `new_edges` and jitter", "plain": "With default settings"}  # of the validation page
GRAPHS = {"sparse": (20_000, 15), "dense": (5_000, 60)}  # members, and their mean degree


def unearth(graph: ArrayGraph) -> ArrayGraph:
    """The control buries the smaller half of the producers, at a tenth of their scores. The treatment doubles them."""
    is_small = (graph.producer_degree <= np.median(graph.producer_degree))[graph.producer]
    return graph.scored(graph.p[0] * np.where(is_small, 0.1, 1.0), graph.p[0] * np.where(is_small, 2.0, 1.0))


CASES = {"gentle": (gently_favour_the_small, 10), "unearthing": (unearth, 3)}  # the rankers, and the items shown


class Logs:
    """The requests from before the experiment, in a world whose graph stands still."""

    def __init__(self, graph: ArrayGraph, case: str, seed: int) -> None:
        rankers, self.shown = CASES[case]
        feed = Feed.around(rankers(graph), 0.0, seed)
        feed = replace(feed, requests=replace(feed.requests, slots=tuple(ATTENTION[: self.shown])))
        self.world, self.live = FeedWorld("moving", feed), feed.live
        self.truth = self.world.truth[1, 0] - self.world.truth[0, 0]
        self.requests = Requests.draw(self.live, feed.appetite, np.random.default_rng([seed, 9]))
        self.ranks = np.array([self.requests.ranks(scores) for scores in self.live.p])

    def log(self, shown_by: Ints | None) -> ArrayGraph:
        """Of all the candidates, or else of those that were shown by the arm given for each member."""
        edge, luck = self.requests.edge, self.requests.luck
        if shown_by is not None:
            luck = luck * (self.ranks[shown_by[self.live.consumer[edge]], np.arange(len(edge))] < self.shown)
        weight = np.bincount(edge, luck, len(self.live.producer))
        log = replace(self.live, p=self.live.p * weight).keeping(weight > 0)
        return log.scored(*log.p)

    def world_of(self, log: ArrayGraph) -> FeedWorld:
        """Copies, which keep the attention that the originals have worked out."""
        world, feed = copy.copy(self.world), copy.copy(self.world.feed)
        vars(feed).update(log=log, logged=log.numbers_of(self.live))
        vars(world).update(feed=feed)
        return world

    def target_share(self, log: ArrayGraph) -> float:
        """How much of the exposure that a launch really moves between producers the targets expect it to move."""
        attention = self.world.feed.attention
        real = [
            self.live.by_producer(each / self.live.by_consumer(each)[self.live.consumer].clip(1e-9))
            for each in attention
        ]
        moved, expected = real[1] - real[0], log.totals[1] - log.totals[0]
        return float(expected @ np.sign(moved) / np.abs(moved).sum())

    def unlogged_share(self, log: ArrayGraph) -> float:
        """How much of the true effect is on producers who have edges, and none in the log."""
        effects = self.world.launched_responses[1, 0] - self.world.launched_responses[0, 0]
        return float(effects[(log.producer_degree == 0) & (self.live.producer_degree > 0)].sum() / effects.sum())


def is_warned(seen: Observation, config: Config) -> bool:
    delivery = delivery_of(seen, config)
    return bool(check_log_cover(delivery.unlogged, delivery.given, config.arm_names))


def repeat(logs: Logs, shown: bool, config: Config, number: int) -> list[float]:
    """Whether the readout warns of the log. Then dose's error and whether it covers, with the feedback and without."""
    assignment, rng = draw_assignment(logs.live, config, number), np.random.default_rng([config.simulate.seed, number])
    assert assignment is not None
    cell, jitter = assignment
    # Before a pilot everyone has the control. A pilot's own log is cut by the arm that each consumer was served.
    world = logs.world_of(logs.log((arm_served(cell) * config.pilot).astype(int) if shown else None))
    trial = design_in_memory(world.feed.log, cell, config, jitter)
    seen = play(
        trial, world, trial.factors(logs.live, world.feed.logged), rng.normal(size=len(cell)), rng, config.pilot
    )
    found = [np.nan if config.pilot else float(is_warned(seen, config))]
    for observed in (True, False):
        if config.pilot and not observed:  # where dose cannot be computed
            return [*found, np.nan, np.nan]
        readout = analyse(seen, config, {"dose": ESTIMATORS["dose"]}, observed, np.ones((1, len(RESPONSES)), bool))
        row = next(row for row in readout.effects if (row.metric, row.estimator) == ("0", "dose"))
        found += [row.effect / logs.truth - 1, row.ci_low <= logs.truth <= row.ci_high]
    return found


if __name__ == "__main__":
    from page import parse, signed

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", choices=GRAPHS)
    parser.add_argument("case", choices=CASES)
    parser.add_argument("--repeats", type=int, default=300)
    parser.add_argument("--seed", type=int, default=0)
    given, page = parse(parser)
    row = [given.case.capitalize(), given.graph.capitalize()]
    logs = Logs(heavy_tailed(*GRAPHS[given.graph], given.seed + 1), given.case, given.seed)
    print(f"True effect: {logs.truth:.3f}")
    for name, log in (("considered", logs.log(None)), ("shown", logs.log(np.zeros(logs.live.members, int)))):
        print(
            f"Items {name}: {len(log.producer):,} pairs. The targets expect {logs.target_share(log):.0%} of what a"
            f" launch moves. {logs.unlogged_share(log):.0%} of the effect is on producers whom the log lacks."
        )
        page.put("shown-targets", row, {f"From items {name}": f"{logs.target_share(log):.0%}"})
    page.put("shown-targets", row, {"Effect on missing producers": f"{logs.unlogged_share(log):.0%}"})
    print("| Design | Log | Warned | Bias | ± | Coverage | RMSE | Bias without feedback | Coverage |")
    with threadpool_limits(1):
        for name, settings in DESIGNS.items():
            config = load_config(BUILT_IN | QUICK, [*settings, f"simulate.seed={given.seed}"])
            for shown in (False, True):
                found = np.array([repeat(logs, shown, config, number) for number in range(given.repeats)])
                (warned, bias, coverage, blind_bias, blind_coverage), errors = found.mean(axis=0), found[:, 1]
                print(
                    f"| {name} | {'shown' if shown else 'considered'} | {warned:.0%} | {bias:+.0%} |"
                    f" {errors.std() / np.sqrt(len(errors)):.0%} | {coverage:.1%} | {np.sqrt(np.mean(errors**2)):.2f} |"
                    f" {blind_bias:+.0%} | {blind_coverage:.1%} |",
                    flush=True,
                )
                if shown and name in COLUMNS:
                    page.put("shown-bias", row, {COLUMNS[name]: signed(bias)})
