"""From the solver's answer to the boosts, the tables of a run, and the figures in its manifest."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from oasis_spark.boosts.design import factors_tasks
from oasis_spark.boosts.design.audit import promises_of
from oasis_spark.boosts.design.graph import Graph
from oasis_spark.boosts.design.targets import Targets
from oasis_spark.boosts.manifest import Exposure, ExposureBand, Moves, Replay, SolverResult
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.notices import Notice, warn
from oasis_spark.runtime.shards.interface import Shards
from oasis_spark.runtime.shards.packing import Shard, Tally

# ----------------------------------------------------------------------------------------------------------------------
# From the solver's answer to what each consumer is served, and the tables of a run.

_TEXT, _NUMBER, _COUNT = T.StringType(), T.DoubleType(), T.LongType()


def served_pool(graph: Graph, targets: Targets, values: Shards | None) -> Shards:
    config = graph.config
    pool = graph.light.zip_with(targets.replies, values) if values else graph.light
    return pool.map(
        partial(factors_tasks.serve, bounds=config.risk.bounds, new_edges=bool(config.compensation.new_edges))
    )


def served_producers(graph: Graph, targets: Targets, served: Shards) -> Shards:
    steering = served.map(factors_tasks.steering).shuffle(graph.sharding.shards)
    return targets.producers.zip_with(steering).map(
        partial(factors_tasks.with_served_exposure, arms=graph.config.arm_names)
    )


def _edges_table(graph: Graph, targets: Targets, served: Shards) -> DataFrame:
    arms, cell = graph.config.arm_names, T.ByteType()
    types = {"producer": graph.id_type, "consumer": graph.id_type, "strength": _NUMBER, "consumer_degree": _COUNT}
    types |= {f"p_{k}": _NUMBER for k in range(len(arms))}
    types |= {"p": _NUMBER, "producer_degree": _COUNT, "producer_cell": cell, "consumer_cell": cell}
    if graph.assignment.clusters:
        types["same_cluster"] = T.BooleanType()
    columns = {name: F.col(name) for name in types}
    for side in ("producer", "consumer"):
        columns |= {side: F.col(side).cast("string"), f"{side}_cell": F.col(f"{side}_cell").cast("int")}
    names = {f"p_{k}": f"p_{name}" for k, name in enumerate(arms)}
    edges = graph.bulk.zip_with(served, targets.replies).frame(factors_tasks.edges, types)
    return edges.select(*(column.alias(names.get(name, name)) for name, column in columns.items()))


def _members_table(graph: Graph, targets: Targets) -> DataFrame:
    arms = graph.config.arm_names
    types = {"member": _TEXT, "group": _TEXT, "arm": _TEXT, "producer_degree": _COUNT, "consumer_degree": _COUNT}
    types |= {f"total_{name}": _NUMBER for name in arms}
    if graph.assignment.clusters:
        types["cluster"] = _TEXT
    types["in_pool"] = T.BooleanType()
    members = graph.light.zip_with(targets.producers)
    return members.frame(partial(factors_tasks.members, arms=arms), types, graph.sharding.files(graph.size))


def _new_edge_factors(graph: Graph, targets: Targets) -> Callable[[Shard], pa.Table] | None:
    if targets.new_edges is None:
        return None
    name, bipartite = graph.config.name, graph.config.edges.bipartite
    return partial(factors_tasks.producer_boosts, rule=targets.new_edges, experiment=name, bipartite=bipartite)


def run_tables(graph: Graph, targets: Targets, served: Shards, producers: Shards) -> dict[str, DataFrame]:
    has_aims = graph.config.compensation.jitter or targets.aiming.sorting.steepness > 1
    for_producers, for_boosts = graph.sharding.files(graph.size // 4), graph.sharding.files(4 * targets.size.variables)
    exposures = dict.fromkeys(["target", "unsteered", "served", *(["aim"] if has_aims else [])], _NUMBER)
    tables = {
        "members": _members_table(graph, targets),
        "edges": _edges_table(graph, targets, served),
        "boosts": served.frame(
            factors_tasks.boosts, {"producer": _TEXT, "consumer": _TEXT, "boost": _NUMBER}, for_boosts
        ),
        "producers": producers.frame(
            itemgetter("producers"), {"member": _TEXT, "arm": _TEXT, **exposures}, for_producers
        ),
    }
    if factors := _new_edge_factors(graph, targets):
        tables[PRODUCER_BOOSTS] = producers.frame(factors, {"producer": _TEXT, "boost": _NUMBER}, for_producers)
    return tables


# ----------------------------------------------------------------------------------------------------------------------
# Small aggregates that tell a person what a design does, for its manifest.

BOUNDS = ("r_min", "r_max", "s_min", "s_max")
_BAND_SUMS = ("producers", "target", "unsteered", "served", "miss_before", "miss_after")


def review(graph: Graph, targets: Targets, served: Shards, producers: Shards) -> tuple[Moves, Exposure, Tally]:
    """Summarise the run and take its audit, in one pass over the shards."""
    config, factors = graph.config, _new_edge_factors(graph, targets)
    look = partial(factors_tasks.review, arms=config.arm_names, factors=factors, promises=promises_of(config))
    found = graph.bulk.zip_with(served, producers).total(look, factors_tasks.add_reviews)
    return _moves(found["moves"]), _exposure(found["bands"], config), found["audit"]


def _moves(tally: Tally) -> Moves:
    consumers = int(tally["histogram"].sum())
    return Moves(
        consumers=consumers,
        mean=float(tally["move"]) / max(consumers, 1),
        max=float(tally["most"]),
        histogram=tally["histogram"].tolist(),
        at_bound={name: int(tally[name]) for name in BOUNDS},
    )


def _exposure(by_band: Tally, config: Config) -> Exposure:
    bands = [
        ExposureBand(
            arm=config.arm_names[arm],
            band=None if band == factors_tasks.NO_BAND else band,
            **dict(zip(_BAND_SUMS, sums.tolist(), strict=True)),
        )
        for (arm, band), sums in by_band.items()
    ]
    bands.sort(key=lambda each: (each.arm, each.band is not None, each.band))
    wanted = sum(each.target for each in bands)
    before, after = sum(each.miss_before for each in bands), sum(each.miss_after for each in bands)
    closed = 1 - after / before if before > 1e-12 * wanted else None
    return Exposure(target=wanted, miss_before=before, miss_after=after, closed=closed, bands=bands)


def _share_closed(exposure: Exposure, replay: Replay | None, config: Config) -> float | None:
    """Return the share of the miss that steering removes. In a replay, jitter would count as a miss."""
    if replay and replay.miss is not None and replay.miss_unsteered and not config.compensation.jitter:
        return max(1 - replay.miss / replay.miss_unsteered, 0.0)
    return exposure.closed


def design_warnings(solver: SolverResult, exposure: Exposure, replay: Replay | None, config: Config) -> list[Notice]:
    closed, notices = _share_closed(exposure, replay, config), []
    if solver.status != "converged":
        duality_gap = (solver.objective - solver.lower_bound) / solver.objective_start
        message = (
            f"The solver stopped at its iteration limit, with a duality gap of {duality_gap:.1e}. The design is safe"
            " to serve, but more iterations might bring producers closer to their targets."
        )
        notices.append(warn("iteration_limit", message))
    if closed is not None and closed < 0.25 and solver.variables:
        message = (
            f"The boosts bring producers only {closed:.0%} of the way to their target exposure, so the result will"
            " rest mostly on the correction."
        )
        notices.append(warn("gap_open", message))
    return notices
