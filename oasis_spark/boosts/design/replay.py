"""What a run will do to a feed that sorts: the log's requests, replayed with and without the boosts.

Boosts look better on the requests that they were fitted to than on fresh ones, for two reasons. Each is taken out.

Every logged pair has a boost of its own, and a fresh request has pairs that do not. So each request is replayed as if
the log had lacked it: a pair gets its own boost only if another request has that pair too.

The boosts also make up for the log's own luck, which will not come again. So we split the requests into halves, and
work out boosts from each half alone. Those are judged on their own half, and on the other. The difference shows how
much a half flatters its boosts. That is a variance, so the whole log flatters half as much:

    miss² = miss_as_fitted² + (other_half² − own_half²) / 2

Every request is replayed, in the shard that already holds it. In a sample, each producer would have so few requests
that its miss would be mostly chance.
"""

import math
from functools import partial
from operator import itemgetter

from oasis_spark.boosts.design import factors_tasks, replay_tasks
from oasis_spark.boosts.design.graph import Graph, Ranked
from oasis_spark.boosts.design.targets import Targets
from oasis_spark.boosts.manifest import Replay
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.memory import Cache
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Tally


def _misses(sums: Tally) -> dict[str, float]:
    miss = {name: float(each / sums["at_launch"]) for name, each in sums.items()}
    flattery = max(miss["other_half"] ** 2 - miss["own_half"] ** 2, 0.0) / 2
    return {
        "miss": math.sqrt(miss["as_fitted"] ** 2 + flattery),
        "miss_unsteered": miss["unsteered"],
        "miss_as_fitted": miss["as_fitted"],
    }


def replay(graph: Graph, ranked: Ranked, targets: Targets, values: Shards | None, cache: Cache) -> Replay:
    """Replay the log. `values` are the solver's."""
    config, count = graph.config, graph.sharding.shards
    steering = replay_tasks.Steering(
        targets.aiming, targets.new_edges, config.risk.bounds, config.name, config.compensation.jitter
    )
    sums = graph.bulk.map(partial(replay_tasks.half_sums, terms=targets.terms)).shuffle(count)
    factors = targets.producers.zip_with(sums).map(partial(replay_tasks.send_factors, steering=steering)).shuffle(count)
    rank = partial(
        replay_tasks.rank_with_boosts,
        layout=ranked.layout,
        bounds=config.risk.bounds,
        pairs_return=not ranked.has_returns,
    )
    boosted = graph.bulk.zip_with(factors, *([targets.replies, values] if values else [])).map(rank).persist(cache)
    moves = boosted.total(itemgetter("moves"), factors_tasks.add_moves)
    misses: dict[str, float | None] = dict.fromkeys(("miss", "miss_unsteered", "miss_as_fitted"))
    if not config.pilot:  # whose log cannot show a launch
        totals = targets.producers.zip_with(sums, boosted.select("gains").shuffle(count)).total(replay_tasks.misses)
        misses |= _misses(totals) if totals["at_launch"] else {}
    return Replay(
        **misses,
        moved=float(moves["moved"] / (ranked.pool_attention or 1)),
        most_moved=float(moves["most"]),
        histogram=moves["histogram"].tolist(),
        requests=ranked.requests,
        candidates=ranked.candidates,
        steepness=ranked.steepness,
    )


def replay_warnings(ranked: Ranked) -> list[Notice]:
    message = (
        "Hardly any consumer has two requests in the log, so it cannot show how many pairs come back. The replay takes"
        " them all to come back, and so may understate the miss and overstate what moves."
    )
    return [] if ranked.has_returns else [warn("replay_without_returns", message)]
