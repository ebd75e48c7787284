"""Placement's estimator and checks without Spark: against a slow twin, and in worlds with a known truth."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from oasis_spark import api
from oasis_spark.groups.cells import POOL, arm_served, cell_shares, in_arm, is_measured
from oasis_spark.placement.estimator import Reach
from oasis_spark.placement.feedback_tasks import Pairs, Summer
from oasis_spark.placement.review import feedback_shows_the_merge
from oasis_spark.simulation import placed
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.placed import Placed, Placing
from oasis_spark.simulation.repeats import living_worlds, placed_repeat
from oasis_spark.simulation.trials import draw_cells
from oasis_spark.simulation.worlds.feed import Feed
from oasis_spark.simulation.worlds.graph import from_pairs, gently_favour_the_small, heavy_tailed
from oasis_spark.simulation.worlds.living import Candidates
from tests.serving.slow_merge import slow_merge
from tests.simulation.support import biased, covers, unbiased


def settings(*shares):
    arms = [{"name": f"a{k}", "measured": measured, "shadow": shadow} for k, (measured, shadow) in enumerate(shares)]
    return api.load_config({"name": "test", "arms": arms, "compensation": {"method": "placement"}})


def no_edges(members, **others):
    return replace(from_pairs(members, *np.empty((2, 0), int)), **others)


def totals(checked, metric="0"):
    return [row for row in checked.readout.effects if (row.metric, row.estimator) == (metric, "placement")]


def slow_effect(rows, whole, arm, q, side_has_shadows):
    """The equations of docs/method.md, on a table with a row for each member. Slopes and sizes are from the `whole`."""
    effect = 0.0
    for side, everyone in whole.groupby("side"):
        means, sizes = {}, everyone.groupby(["group", "arm"]).size()
        for group, fitted in everyone.groupby("group"):
            own = rows[(rows.side == side) & (rows.group == group)]
            adjusted = own.y - np.polyfit(fitted.x, fitted.y, 1)[0] * (own.x - own.x.mean())
            means |= {(group, each): mean for each, mean in adjusted.groupby(own.arm).mean().items()}
        unadjusted, classic = (means[group, arm] - means[group, 0] for group in ("measured", "shadow"))
        if side == 1:
            pooled = (pd.Series(means) * sizes.to_numpy()).groupby(level=1).sum() / sizes.groupby(
                "arm"
            ).sum().to_numpy()
            found = pooled[arm] - pooled[0]
        else:
            classic = classic if side_has_shadows else 0.0
            found = classic + (unadjusted - classic) / q
        effect += found * len(everyone) / len(whole)
    return effect


@pytest.mark.parametrize("kind", ["plain", "producers", "consumers", "both sides", "producers in clusters"])
def test_it_agrees_with_a_slow_twin(kind):
    rng, n, config = np.random.default_rng(0), 6000, settings((0.1, 0.1), (0.05, 0.15), (0.15, 0.05))
    side, cluster = None if kind == "plain" else np.arange(n) % 2, np.arange(n) // 6 if "clusters" in kind else None
    graph = no_edges(n, side=side, cluster=cluster)
    cell, x = draw_cells(graph, config, rng), rng.normal(size=n)
    bucket = rng.integers(40, size=n)[np.arange(n) if cluster is None else cluster]
    y = 2 * x + rng.normal(size=n) + arm_served(cell) * (1 + is_measured(cell))
    has_values = {"plain": [True], "consumers": [False, True], "both sides": [True, True]}.get(kind, [True, False])
    found = totals(Placed(graph, cell, bucket, y[:, None], x[:, None], np.array(has_values)[:, None]).read_out(config))

    columns = {"y": y, "x": x, "side": graph.sides, "bucket": bucket, "arm": arm_served(cell)}
    rows = pd.DataFrame(columns | {"group": np.where(is_measured(cell), "measured", "shadow")})
    rows = rows[in_arm(cell) & np.array(has_values)[graph.sides]]
    for arm, row in enumerate(found, 1):
        twin = [
            slow_effect(rows[rows.bucket != k], rows, arm, 0.4, kind in ("plain", "producers in clusters"))
            for k in range(-1, 40)
        ]
        assert row.effect == pytest.approx(twin[0])
        assert row.std_error == pytest.approx(np.sqrt(39 * np.var(twin[1:])))


def test_newcomers_are_scaled_up_too_and_an_unsure_share_widens_the_interval(monkeypatch):
    """Every member gains 1 from its own feed. A launch gives a newcomer 4 more, and a known member 2 more."""
    rng, n, config = np.random.default_rng(0), 200_000, settings((0.1, 0.15), (0.15, 0.1))
    graph, new = no_edges(n), np.arange(n) % 2 == 0
    cell = draw_cells(graph, config, rng)
    y = arm_served(cell) * (1 + is_measured(cell) * 0.5 * np.where(new, 4, 2)) + rng.normal(size=n)
    seen = Placed(
        graph, cell, rng.integers(512, size=n), y[:, None], np.empty((n, 0)), np.ones((1, 1), bool), ~new, new
    )
    checked = seen.read_out(config)
    for readout, truth in ((checked.readout, 4), (checked.readout.parts["newcomers"], 5)):
        [row] = [row for row in readout.effects if row.headline]
        assert abs(row.effect - truth) < 3 * row.std_error < 0.2

    [sure] = totals(replace(seen, newcomers=False).read_out(config))
    monkeypatch.setattr(placed, "Reach", lambda share: Reach(share, 0.05))
    [unsure] = totals(replace(seen, newcomers=False).read_out(config))
    assert unsure.std_error**2 - sure.std_error**2 == pytest.approx((2 * 0.05 / 0.5) ** 2, rel=0.1)


def test_the_simulations_ranker_serves_the_slow_twins_lists():
    """Only the treatment has measured producers here, so no coin is tossed."""
    config, rng = settings((0.1, 0.1), (0.2, 0.1)), np.random.default_rng(0)
    feed = Feed.around(gently_favour_the_small(heavy_tailed(400, 12, 0)), 0.3, 0)
    live, requests, cell = feed.live, feed.requests, draw_cells(feed.live, config, rng)
    cell[cell == 0] = 1
    expected = np.zeros(len(live.producer))
    for number, consumer in enumerate(requests.consumer):
        first, last = requests.starts[number : number + 2]
        lists = [requests.edge[first + np.argsort(ranks[first:last])].tolist()[:30] for ranks in feed.ranks]
        shown = lists[arm_served(cell[consumer])]
        if cell[consumer] == POOL:
            shown = slow_merge(
                config.recorded(), "", lists, lambda edge: 1 if cell[live.producer[edge]] == 2 else None, ""
            )
        expected[shown[:10]] += requests.slots[: len(shown)]
    assert Placing(cell, config, rng)(Candidates(live, feed.logged, requests)) == pytest.approx(expected)


def test_a_members_own_feed_is_no_sign_of_the_merge():
    """The treatment's members post more and so get more likes, from the pool too, though nothing is merged."""
    config, graph = settings((0.1, 0.1), (0.1, 0.1)), heavy_tailed(20_000, 15, 0)
    summer = Summer(cell_shares(config), config.pool_width)
    for seed in range(10):
        rng = np.random.default_rng(seed)
        cell, unit = draw_cells(graph, config, rng).astype(int), rng.integers(2**62, size=graph.members)
        producer, consumer = cell[graph.producer], cell[graph.consumer]
        for is_merged in (False, True):
            likes = rng.poisson(
                (1 + arm_served(producer)) * (1 + 0.3 * is_merged * (producer == 2) * (consumer == POOL))
            )
            pairs = Pairs(
                graph.producer, unit[graph.producer], producer, unit[graph.consumer], consumer, likes[:, None] * 1.0
            )
            assert feedback_shows_the_merge(summer.at_once(pairs).signs, own_feeds_matter=True) == is_merged


@pytest.mark.parametrize(
    ("to_consumers", "withheld"), [(1.2, ((), ())), (1.0, (("sides_disagree",), ("supply_changes",)))]
)
def test_producers_may_gain_only_what_consumers_give(to_consumers, withheld):
    """The treatment's measured producers get a fifth more from the pool. Its consumers give that much more, or not."""
    rng, n, config = np.random.default_rng(0), 40_000, settings((0.1, 0.05), (0.1, 0.05))
    graph = no_edges(n, side=np.arange(n) % 2)
    cell, unit = draw_cells(graph, config, rng).astype(int), rng.integers(2**62, size=n)
    producer, consumer = 2 * rng.integers(n // 2, size=(2, 600_000)) + [[0], [1]]
    is_placed = (cell[producer] == 2) & (cell[consumer] == POOL)
    views = rng.poisson(np.where(is_placed, 1.2, np.where(arm_served(cell[consumer]), to_consumers, 1.0)))
    pairs = Pairs(producer, unit[producer], cell[producer], unit[consumer], cell[consumer], views[:, None] * 1.0)
    sums = Summer(cell_shares(config), config.pool_width).at_once(pairs)
    seen = Placed(
        graph, cell, unit % 512, rng.normal(5, 1, (n, 2)), np.empty((n, 0)), np.eye(2, dtype=bool), feedback=sums
    )
    checked = seen.read_out(config)
    assert (checked.withheld("0"), checked.withheld("1")) == withheld


@pytest.mark.slow
@pytest.mark.parametrize("name", ["capped", "quitting"])
def test_it_holds_in_a_living_world(name):
    config, graph = settings((0.1, 0.05), (0.1, 0.05)), gently_favour_the_small(heavy_tailed(8000, 10, 0))
    [world] = living_worlds(graph, [name], 1 / 3, draws=20)
    answers = [each for number in range(100) for each in placed_repeat(world, config, number, [0])]
    rows = {row.estimator: row for row in summarise(answers, 0.95)}
    assert unbiased(rows["placement"]), rows["placement"].bias / rows["placement"].true_effect
    assert covers(rows["placement"])
    assert biased(rows["classic"])
