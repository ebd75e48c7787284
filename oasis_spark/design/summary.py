"""Small aggregates that tell a person what a design does, and the guardrails that read them."""

from typing import Any

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.config import Config, Risk
from oasis_spark.design.groups import is_measured
from oasis_spark.design.targets import aim_of, is_variable
from oasis_spark.errors import InputError, Notice

MOVE_BINS = 50
BOUNDS = ("r_min", "r_max", "s_min", "s_max")


def consumer_moves(served: DataFrame, risk: Risk) -> DataFrame:
    """For each compensating consumer: the total variation from its base ranking, and the bounds that it is at."""
    p, base, scale = F.col("p"), F.col("p_0"), F.col("scale")
    rescaled = ~is_measured(F.col("producer_cell")) & (base > 0)
    return (
        served.where("compensating")
        .groupBy("consumer")
        .agg(
            (F.sum(F.abs(p - base)) / 2).alias("move"),
            F.count_if(is_variable() & (p <= base * (risk.r_min + 1e-6))).alias("r_min"),
            F.count_if(is_variable() & (p >= base * (risk.r_max - 1e-6))).alias("r_max"),
            F.max(rescaled & (scale <= risk.s_min + 1e-6)).cast("int").alias("s_min"),
            F.max(rescaled & (scale >= risk.s_max - 1e-6)).cast("int").alias("s_max"),
        )
    )


def summarise_moves(moves: DataFrame) -> dict[str, Any]:
    band = F.least(F.floor(F.col("move") * MOVE_BINS), F.lit(MOVE_BINS - 1)).alias("band")
    sums = [F.sum(name).alias(name) for name in ("move", *BOUNDS)]
    bands = moves.groupBy(band).agg(F.count("*").alias("consumers"), F.max("move").alias("most"), *sums).collect()
    sizes = {row["band"]: row["consumers"] for row in bands}
    consumers = sum(sizes.values())
    return {
        "consumers": consumers,
        "mean": sum(row["move"] for row in sorted(bands)) / max(consumers, 1),
        "max": max((row["most"] for row in bands), default=0.0),
        "histogram": [sizes.get(k, 0) for k in range(MOVE_BINS)],
        "at_bound": {name: sum(row[name] for row in bands) for name in BOUNDS},
    }


def summarise_exposure(producers: DataFrame) -> dict[str, Any]:
    """Sums over measured producers, by arm and by size. A size band holds targets from 2^band up to twice that."""
    target, aim = F.col("target"), aim_of(producers)
    band = F.when(target > 0, F.floor(F.log2(target))).alias("band")
    rows = (
        producers.groupBy("arm", band)
        .agg(
            F.count("*").alias("producers"),
            *(F.sum(name).alias(name) for name in ("target", "unsteered", "served")),
            F.sum(F.abs(aim - F.col("unsteered"))).alias("miss_before"),
            F.sum(F.abs(aim - F.col("served"))).alias("miss_after"),
        )
        .collect()
    )
    bands = sorted((row.asDict() for row in rows), key=lambda row: (row["arm"], row["band"] is not None, row["band"]))
    totals = {name: sum(row[name] for row in bands) for name in ("target", "miss_before", "miss_after")}
    needed = totals["miss_before"] > 1e-12 * totals["target"]
    return {**totals, "closed": 1 - totals["miss_after"] / totals["miss_before"] if needed else None, "bands": bands}


def design_warnings(manifest: dict[str, Any]) -> list[Notice]:
    solver, closed, notices = manifest["solver"], manifest["exposure"]["closed"], []
    if solver["status"] != "converged":
        gap = (solver["objective"] - solver["lower_bound"]) / solver["objective_start"]
        message = (
            f"The solver stopped at its iteration limit, with a gap of {gap:.1e}. The design keeps every bound, but may"
            " not be the best. Raise solver.max_iterations."
        )
        notices.append(Notice("iteration_limit", message))
    if closed is not None and closed < 0.25 and solver["variables"]:
        message = (
            f"Steering closed only {closed:.0%} of the exposure gap, so the estimates will lean on their correction."
            " Enlarge the compensation pool or widen the risk bounds."
        )
        notices.append(Notice("gap_open", message))
    return notices


def enforce_edge_count(edges: int, previous: int, config: Config) -> None:
    least = config.guardrails.min_edge_ratio
    if least is not None and edges < least * previous:
        raise InputError(
            f"guardrails.min_edge_ratio is {least:g}, but the graph has {edges:,} edges where the last run had "
            f"{previous:,}. Nothing was published. Check the edge table, or lower the guardrail."
        )


def enforce_moves(moves: dict[str, Any], config: Config) -> None:
    for key, cap, found in (
        ("max_mean_move", config.guardrails.max_mean_move, moves["mean"]),
        ("max_move", config.guardrails.max_move, moves["max"]),
    ):
        if cap is not None and found > cap:
            raise InputError(
                f"guardrails.{key} is {cap:g}, but this design would move compensating consumers by {found:.3g}. "
                "Nothing was published. Narrow the risk bounds, or raise the guardrail."
            )
