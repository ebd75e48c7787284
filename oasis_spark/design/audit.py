"""The promises that every published run keeps, checked on its tables as a reader would see them."""

import math

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.cells import POOL, in_arm, is_measured
from oasis_spark.config import Config
from oasis_spark.design.ids import member_text
from oasis_spark.design.targets import aim_of, under_arm
from oasis_spark.errors import AuditError
from oasis_spark.experiment.runs import PRODUCER_BOOSTS
from oasis_spark.solver.loop import Outcome
from oasis_spark.tables.table import col, not_finite

TOLERANCE = 1e-9


def _edge_faults(edges: DataFrame, boosts: DataFrame, config: Config) -> dict[str, int]:
    arms, risk = len(config.arms), config.risk
    probabilities = [col(f"p_{name}").alias(f"p_{k}") for k, name in enumerate(config.arm_names)]
    edges = edges.select(
        "producer", "consumer", "consumer_degree", "producer_cell", "consumer_cell", "p", *probabilities
    )
    p, base, cell = F.col("p"), F.col("p_0"), F.col("consumer_cell")
    measured = is_measured(F.col("producer_cell"))
    low = F.when(measured, risk.r_min).otherwise(risk.s_min) * base
    high = F.when(measured, risk.r_max).otherwise(risk.s_max) * base
    by_edge = edges.agg(
        F.count_if(p.isNull() | not_finite(p) | (p < 0)).alias("edges whose p is missing, negative or not finite"),
        F.count_if((cell != POOL) & ~p.eqNullSafe(under_arm("consumer_cell", arms))).alias(
            "edges not served their arm"
        ),
        F.count_if((cell == POOL) & ~p.between(low - TOLERANCE, high + TOLERANCE)).alias("edges outside a risk bound"),
    )

    # A `rest` consumer's edges are only partly here, and were just seen to be at the base.
    in_arms = edges.where(in_arm(cell)).select(
        "producer", "consumer", "consumer_degree", "p", p.alias("boosted"), F.lit(None).alias("boost")
    )
    steered = edges.where(cell == POOL).join(boosts, ["producer", "consumer"], "full")
    boosted = (base * F.coalesce("boost", F.lit(1.0))).alias("boosted")
    rows = in_arms.union(steered.select("producer", "consumer", "consumer_degree", "p", boosted, "boost"))
    # base × boost, renormalised, is p if and only if p / (base × boost) is the same on all of a consumer's edges.
    boosted, boost = F.col("boosted"), F.col("boost")
    quotient = F.when(boosted > 0, p / boosted)
    by_consumer = (
        rows.groupBy("consumer")
        .agg(
            ((F.abs(F.sum(p) - 1) > TOLERANCE) | (F.count(p) != F.max("consumer_degree"))).alias("sum"),
            (F.max(quotient) - F.min(quotient) > TOLERANCE * F.max(quotient)).alias("uneven"),
            F.max(
                p.isNull()
                | ((boosted == 0) & (p > TOLERANCE))
                | F.coalesce(not_finite(boost) | (boost < 0), F.lit(False))
            ).alias("bad"),
        )
        .agg(
            F.count_if("sum").alias("consumers whose p does not sum to 1 over all their edges"),
            F.count_if(F.coalesce("uneven", F.lit(True)) | F.col("bad")).alias("consumers whose boosts do not give p"),
        )
    )
    return by_edge.crossJoin(by_consumer).collect()[0].asDict()


def _new_edge_faults(tables: dict[str, DataFrame], config: Config) -> dict[str, int]:
    (low, high), keys = config.risk.new_edge_bounds, ["producer", "consumer"]
    factors = tables[PRODUCER_BOOSTS].select(
        member_text(config, F.col("producer"), "producer").alias("member"), "boost"
    )
    measured = tables["members"].where(F.col("group") == "measured").select("member", F.lit(True).alias("measured"))
    if config.edges.bipartite:
        measured = measured.where(F.col("member").startswith("p:"))
    boost = F.col("boost")
    by_producer = measured.join(factors, "member", "full").agg(
        (F.count_if(F.col("measured").isNull() | boost.isNull()) + F.count("*") - F.count_distinct("member")).alias(
            "producers whose factor for new edges is missing, repeated or not theirs to have"
        ),
        F.count_if(~boost.between(low, high)).alias("factors for new edges outside their bounds"),
    )
    logged = tables["edges"].where(is_measured(F.col("producer_cell")) & (F.col("consumer_cell") == POOL))
    unlisted = logged.join(tables["boosts"], keys, "left_anti").agg(
        F.count("*").alias("logged pairs that the ranker would take for new")
    )
    return by_producer.crossJoin(unlisted).collect()[0].asDict()


def audit(tables: dict[str, DataFrame], outcome: Outcome, members: int, config: Config) -> None:
    faults = _edge_faults(tables["edges"], tables["boosts"], config)
    if config.compensation.new_edges:
        faults |= _new_edge_faults(tables, config)
    broken = [f"{count:,} {what}" for what, count in faults.items() if count]
    aim = aim_of(tables["producers"])
    squares = [F.sum((aim - F.col("unsteered")) ** 2), F.sum((aim - F.col("served")) ** 2), F.sum(aim**2)]
    start, objective, size, rows = (
        tables["producers"].agg(*squares).crossJoin(tables["members"].agg(F.count("*"))).collect()[0]
    )
    slack = 1e-7 * start + 1e-20 * size
    for name, claimed, found in (
        ("objective_start", outcome.objective_start, start),
        ("objective", outcome.objective, objective),
    ):
        if not math.isclose(claimed, found, abs_tol=slack + 1e-12 * math.sqrt(size * start)):
            broken.append(f"the solver's {name} is {claimed!r}, but the producers' table gives {found!r}")
    if not outcome.lower_bound <= outcome.objective <= outcome.objective_start:
        broken.append("lower_bound, objective and objective_start are out of order")
    if rows != members:
        broken.append(f"{rows:,} members where {members:,} are expected")
    if broken:
        raise AuditError(f"The design failed its audit, and nothing was published: {'; '.join(broken)}.")
