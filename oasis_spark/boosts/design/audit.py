"""A run's audit. Its rows are judged before they are written, and the written tables are then held against them."""

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.design.audit_tasks import BOOSTS, FAULT, ROWS, Promises
from oasis_spark.boosts.solver.loop import Outcome
from oasis_spark.config import Config
from oasis_spark.errors import AuditError
from oasis_spark.runtime.session import with_settings
from oasis_spark.runtime.shards.packing import Tally
from oasis_spark.tables.union import union_all


def promises_of(config: Config) -> Promises:
    for_new_edges = config.risk.new_edge_bounds if config.compensation.new_edges else None
    return Promises(config.risk.bounds, for_new_edges, config.edges.bipartite)


def _refuse(broken: list[str]) -> None:
    if broken:
        raise AuditError(f"The design failed its audit, and nothing was published: {'; '.join(broken)}.")


def require_promises_kept(found: Tally, outcome: Outcome, members: int) -> None:
    """Refuse a run that breaks a promise. `found` is the sum of `audit_tasks.inspect` over the shards."""
    broken = [f"{count:,} {key[1]}" for key, count in found.items() if key[0] == FAULT and count]
    start, objective, size = found["squares"].tolist()
    slack = 1e-7 * start + 1e-20 * size + 1e-12 * math.sqrt(size * start)
    for name, claimed, summed in (
        ("objective_start", outcome.objective_start, start),
        ("objective", outcome.objective, objective),
    ):
        if not math.isclose(claimed, summed, abs_tol=slack):
            broken.append(f"the solver's {name} is {claimed!r}, but the producers' table gives {summed!r}")
    if not outcome.lower_bound <= outcome.objective <= outcome.objective_start:
        broken.append("lower_bound, objective and objective_start are out of order")
    if (count := found[ROWS, "members"]) != members:
        broken.append(f"{count:,} members where {members:,} are expected")
    _refuse(broken)


def require_as_audited(tables: dict[str, DataFrame], found: Tally) -> None:
    """Read the tables as a ranker would, and refuse them unless they have the rows and the boosts that were audited."""
    boosts = [
        frame.select(
            F.lit(name).alias("table"), (F.col("boost") if "boost" in frame.columns else F.lit(0.0)).alias("x")
        )
        for name, frame in tables.items()
    ]
    # Adaptive execution would make two jobs of this.
    with with_settings(boosts[0].sparkSession, {"spark.sql.adaptive.enabled": "false"}):
        sums = union_all(boosts).groupBy("table").agg(F.count("x"), F.sum("x")).coalesce(1).collect()
    read, broken = {name: (rows, total) for name, rows, total in sums}, []
    for name in tables:
        rows, total = read.get(name, (0, 0.0))
        if rows != found[ROWS, name]:
            broken.append(f"{name} has {rows:,} rows where {found[ROWS, name]:,} were audited")
        elif not math.isclose(total, found.get((BOOSTS, name), 0.0), rel_tol=1e-9):
            broken.append(f"{name} does not have the boosts that were audited")
    _refuse(broken)
