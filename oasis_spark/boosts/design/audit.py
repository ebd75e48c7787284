"""The promises that every published run keeps, checked on its tables as a reader would see them.

It is plain Spark SQL over those tables, and shares no arithmetic with the tasks that made them.
"""

import math
from collections.abc import Callable
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.boosts.solver.loop import Outcome
from oasis_spark.common.folders import PRODUCER_BOOSTS
from oasis_spark.config import Config
from oasis_spark.errors import AuditError
from oasis_spark.groups.cells import POOL, REST, is_measured
from oasis_spark.groups.columns import arm_index, member_text
from oasis_spark.runtime.session import side_by_side
from oasis_spark.tables.table import col, not_finite

TOLERANCE = 1e-9


def _arms_probability(config: Config) -> Column:
    """Return an edge's probability under its consumer's arm. Outside the arms, that is the base."""
    arm, (control, *treatments) = arm_index(F.col("consumer_cell")), config.arm_names
    p = F.when(arm <= 0, col(f"p_{control}"))
    for k, name in enumerate(treatments, 1):
        p = p.when(arm == k, col(f"p_{name}"))
    return p


def _by_pair(edges: DataFrame, boosts: DataFrame, config: Config) -> DataFrame:
    """Return a row for each pair that has or may have a boost, and for each consumer one more that sums up its other
    edges.

    Those sums are taken as the files are read, so the edges are not shuffled.
    """
    risk, p, base, cell = config.risk, F.col("p"), col(f"p_{config.arm_names[0]}"), F.col("consumer_cell")
    steered, measured = cell == POOL, is_measured(F.col("producer_cell"))
    low = F.when(measured, risk.r_min).otherwise(risk.s_min) * base
    high = F.when(measured, risk.r_max).otherwise(risk.s_max) * base
    rows = edges.select(
        # A `rest` consumer's edges are only partly here, so each is checked by itself.
        F.when(cell != REST, F.col("consumer")).alias("consumer"),
        F.when(steered & (measured | (p == 0)), F.col("producer")).alias("producer"),
        "p",
        "consumer_degree",
        F.when(steered & (base > 0), p / base).alias("ratio"),
        (p.isNull() | not_finite(p) | (p < 0)).alias("unsound"),
        (~steered & ~p.eqNullSafe(_arms_probability(config))).alias("off_arm"),
        (steered & ~p.between(low - TOLERANCE, high + TOLERANCE)).alias("off_bounds"),
        (steered & measured).alias("logged"),
    )
    return (
        rows.unionByName(boosts.select("consumer", "producer", "boost"), allowMissingColumns=True)
        .groupBy("consumer", "producer")
        .agg(
            *(F.count_if(name).alias(name) for name in ("unsound", "off_arm", "off_bounds", "logged")),
            F.sum(p).alias("p"),
            F.count(p).alias("edges"),
            F.max("consumer_degree").alias("degree"),
            F.min("ratio").alias("least"),
            F.max("ratio").alias("most"),
            F.count("boost").alias("boosts"),
            F.max("boost").alias("boost"),
        )
    )


def _edge_faults(edges: DataFrame, boosts: DataFrame, config: Config) -> dict[str, int]:
    boost, listed = F.coalesce("boost", F.lit(1.0)), F.col("boosts")
    stray = (listed > 1) | ((listed == 1) & ((F.col("edges") != 1) | F.col("producer").isNull()))
    bad = stray | not_finite(boost) | (boost < 0) | ((boost == 0) & (F.col("p") > TOLERANCE))
    # base × boost, renormalised, is p if and only if p / (base × boost) is the same on all of a consumer's edges.
    least, most = F.min(F.when(boost > 0, F.col("least") / boost)), F.max(F.when(boost > 0, F.col("most") / boost))
    uneven = F.max("most").isNotNull() & ~F.coalesce(most - least <= TOLERANCE * most, F.lit(False))
    short = (F.abs(F.sum("p") - 1) > TOLERANCE) | (F.sum("edges") != F.max("degree"))
    by_consumer = {
        "edges whose p is missing, negative or not finite": F.sum("unsound"),
        "edges not served their arm": F.sum("off_arm"),
        "edges outside a risk bound": F.sum("off_bounds"),
        "consumers whose p does not sum to 1 over all their edges": (F.col("consumer").isNotNull() & short).cast("int"),
        "consumers whose boosts do not give p": (uneven | F.coalesce(F.max(bad), F.lit(False))).cast("int"),
    }
    if config.compensation.new_edges:
        by_consumer["logged pairs that the ranker would take for new"] = F.count_if(
            (F.col("logged") > 0) & (listed == 0)
        )
    columns = [column.alias(f"fault_{k}") for k, column in enumerate(by_consumer.values())]
    counts = _by_pair(edges, boosts, config).groupBy("consumer").agg(*columns).drop("consumer").groupBy().sum()
    return dict(zip(by_consumer, counts.collect()[0], strict=True))


def _factor_faults(tables: dict[str, DataFrame], config: Config) -> dict[str, int]:
    if not config.compensation.new_edges:
        return {}
    boost, member = F.col("boost"), member_text(config, F.col("producer"), "producer")
    measured = tables["members"].where(F.col("group") == "measured").select("member", F.lit(1).alias("measured"))
    if config.edges.bipartite:
        measured = measured.where(F.col("member").startswith("p:"))
    rows = measured.unionByName(tables[PRODUCER_BOOSTS].select(member.alias("member"), boost), allowMissingColumns=True)
    by_producer = rows.groupBy("member").agg(
        ((F.count("measured") != 1) | (F.count(boost) != 1) | (F.count("*") != 2)).alias("amiss"),
        F.max(~boost.between(*config.risk.new_edge_bounds)).alias("outside"),
    )
    counts = by_producer.agg(
        F.count_if("amiss").alias("producers whose factor for new edges is missing, repeated or not theirs to have"),
        F.count_if("outside").alias("factors for new edges outside their bounds"),
    )
    return counts.collect()[0].asDict()


def _total_faults(tables: dict[str, DataFrame], outcome: Outcome, members: int) -> list[str]:
    producers, broken = tables["producers"], []
    aim = F.col("aim" if "aim" in producers.columns else "target")  # without it, they are the same
    rows = producers.select(aim.alias("aim"), "unsteered", "served").unionByName(
        tables["members"].select(F.lit(1).alias("member")), allowMissingColumns=True
    )
    aim = F.col("aim")
    squares = [F.sum((aim - F.col("unsteered")) ** 2), F.sum((aim - F.col("served")) ** 2), F.sum(aim**2)]
    start, objective, size, count = rows.agg(*squares, F.count("member")).collect()[0]
    slack = 1e-7 * start + 1e-20 * size
    for name, claimed, found in (
        ("objective_start", outcome.objective_start, start),
        ("objective", outcome.objective, objective),
    ):
        if not math.isclose(claimed, found, abs_tol=slack + 1e-12 * math.sqrt(size * start)):
            broken.append(f"the solver's {name} is {claimed!r}, but the producers' table gives {found!r}")
    if not outcome.lower_bound <= outcome.objective <= outcome.objective_start:
        broken.append("lower_bound, objective and objective_start are out of order")
    if count != members:
        broken.append(f"{count:,} members where {members:,} are expected")
    return broken


def audit(tables: dict[str, DataFrame], outcome: Outcome, members: int, config: Config) -> None:
    checks: list[Callable[[], Any]] = [
        lambda: _edge_faults(tables["edges"], tables["boosts"], config),
        lambda: _factor_faults(tables, config),
        lambda: _total_faults(tables, outcome, members),
    ]
    of_edges, of_factors, of_totals = side_by_side(tables["edges"].sparkSession, checks)
    broken = [f"{count:,} {what}" for what, count in (of_factors | of_edges).items() if count] + of_totals
    if broken:
        raise AuditError(f"The design failed its audit, and nothing was published: {'; '.join(broken)}.")
