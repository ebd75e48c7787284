"""How much exposure falls on pairs that a log lacks, and each measured producer's factor for those pairs."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from oasis_spark.cells import POOL, is_measured
from oasis_spark.design import pooling_tasks
from oasis_spark.design.cell_columns import arm_index
from oasis_spark.design.graph import Graph
from oasis_spark.design.hashing import jitter_draw
from oasis_spark.design.ids import member_text, on_side
from oasis_spark.errors import Notice
from oasis_spark.experiment.manifest import NewEdges
from oasis_spark.experiment.runs import Run
from oasis_spark.limits import MANY_NEW_EDGES
from oasis_spark.solver.pooling import NewEdgeRule, Pooling


def measure_new_edges(graph: Graph, pool: DataFrame, previous: Run | None) -> NewEdges | None:
    """Against the previous run, the edges from measured producers to the pool serve as a random sample of all."""
    if graph.new_share is not None:
        return NewEdges(share=graph.new_share, source="log")
    if previous is None:
        return None
    keys = ["producer", "consumer"]
    before = previous.table(pool.sparkSession, "edges").where(is_measured(F.col("producer_cell")))
    exposure = F.col("strength") * F.col("p_0")
    new, total = (
        pool.where(is_measured(F.col("producer_cell")))
        .select(*(F.col(key).cast("string") for key in keys), exposure.alias("exposure"))
        .join(before.where(F.col("consumer_cell") == POOL).select(*keys, F.lit(True).alias("known")), keys, "left")
        .agg(F.sum(F.when(F.col("known"), 0.0).otherwise(F.col("exposure"))), F.sum("exposure"))
        .collect()[0]
    )
    return NewEdges(share=new / total, source="previous_run") if total else None


def new_edge_warnings(found: NewEdges | None, graph: Graph) -> list[Notice]:
    compensation = graph.config.compensation
    if found is None or found.share <= MANY_NEW_EDGES or compensation.new_edges or not compensation.enabled:
        return []
    message = (
        f"About {found.share:.0%} of exposure falls on pairs that an earlier log lacks, and this design steers no such"
        " pair. Set compensation.new_edges = true with a compensation.jitter of 0.3, have the ranker load"
        " producer_boosts/ too, and pass --feedback to the readout."
    )
    return [Notice("new_edges", message)]


def producer_boosts_table(graph: Graph, targets: DataFrame, pooling: Pooling) -> DataFrame:
    """A row for every measured member that can be a producer, whether or not the log has an edge of its."""
    config, member = graph.config, F.col("member")
    measured = on_side(config, graph.members.where(is_measured(F.col("cell"))), "producer")
    readings = [f"reading_{k}" for k in range(len(config.arms))]
    known = targets.select(member_text(config, F.col("producer"), "producer").alias("member"), "degree", *readings)
    rows = measured.join(known, "member", "left").select(
        "producer",
        arm_index(F.col("cell")).alias("arm"),
        jitter_draw(config, member).alias("draw"),
        *(F.coalesce(name, F.lit(0.0)).alias(name) for name in ["degree", *readings]),
    )
    pool_share, jitter = graph.by_cell[POOL] / graph.size, config.compensation.jitter or 0.0
    rule = NewEdgeRule(pooling, pool_share, jitter, *config.risk.new_edge_bounds)
    return rows.mapInArrow(lambda batches: pooling_tasks.factors(batches, rule), "producer string, boost double")
