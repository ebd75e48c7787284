"""Small aggregates that tell a person what a design does, for its manifest."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.cells import is_measured, measured_cell, shadow_cell
from oasis_spark.config import Config, Risk
from oasis_spark.design.targets import aim_of, is_variable
from oasis_spark.errors import InputError, Notice, counted
from oasis_spark.experiment.manifest import ArmSizes, Exposure, ExposureBand, Moves, SolverResult

MOVE_BINS = 50
BOUNDS = ("r_min", "r_max", "s_min", "s_max")


def group_sizes(by_cell: dict[int, int], config: Config) -> dict[str, ArmSizes]:
    """An arm with nobody to measure is refused."""
    sizes = {
        name: ArmSizes(measured=by_cell.get(measured_cell(arm), 0), shadow=by_cell.get(shadow_cell(arm), 0))
        for arm, name in enumerate(config.arm_names)
    }
    total = counted(sum(by_cell.values()), "member")
    if empty := [name for name, size in sizes.items() if not size.measured]:
        cure = "Raise its measured share, or give it members in --members."
        raise InputError(*(f'arm "{name}" has no measured members, of {total}. {cure}' for name in empty))
    return sizes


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


def summarise_moves(moves: DataFrame) -> Moves:
    band = F.least(F.floor(F.col("move") * MOVE_BINS), F.lit(MOVE_BINS - 1)).alias("band")
    sums = [F.sum(name).alias(name) for name in ("move", *BOUNDS)]
    bands = moves.groupBy(band).agg(F.count("*").alias("consumers"), F.max("move").alias("most"), *sums).collect()
    sizes = {row["band"]: row["consumers"] for row in bands}
    consumers = sum(sizes.values())
    return Moves(
        consumers=consumers,
        mean=sum(row["move"] for row in sorted(bands)) / max(consumers, 1),
        max=max((row["most"] for row in bands), default=0.0),
        histogram=[sizes.get(k, 0) for k in range(MOVE_BINS)],
        at_bound={name: sum(row[name] for row in bands) for name in BOUNDS},
    )


def summarise_exposure(producers: DataFrame) -> Exposure:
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
    bands = [ExposureBand(**row.asDict()) for row in rows]
    bands.sort(key=lambda each: (each.arm, each.band is not None, each.band))
    wanted = sum(each.target for each in bands)
    before, after = sum(each.miss_before for each in bands), sum(each.miss_after for each in bands)
    closed = 1 - after / before if before > 1e-12 * wanted else None
    return Exposure(target=wanted, miss_before=before, miss_after=after, closed=closed, bands=bands)


def design_warnings(solver: SolverResult, exposure: Exposure) -> list[Notice]:
    closed, notices = exposure.closed, []
    if solver.status != "converged":
        gap = (solver.objective - solver.lower_bound) / solver.objective_start
        message = (
            f"The solver stopped at its iteration limit, with a gap of {gap:.1e}. The design keeps every bound, but may"
            " not be the best. Raise solver.max_iterations."
        )
        notices.append(Notice("iteration_limit", message))
    if closed is not None and closed < 0.25 and solver.variables:
        message = (
            f"Steering closed only {closed:.0%} of the exposure gap, so the estimates will lean on their correction."
            " Enlarge the compensation pool or widen the risk bounds."
        )
        notices.append(Notice("gap_open", message))
    return notices
