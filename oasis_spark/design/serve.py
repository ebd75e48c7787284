"""From the solver's answer to what each consumer is served, and the tables of a run."""

from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from oasis_spark.cells import POOL, REST, in_arm, is_measured
from oasis_spark.config import Config, Risk
from oasis_spark.design.cell_columns import arm_name, group_name
from oasis_spark.design.graph import Graph
from oasis_spark.design.ids import member_text
from oasis_spark.design.targets import under_arm
from oasis_spark.runtime.driver import look_up


def pool_edges(edges: DataFrame) -> DataFrame:
    """Edges into the pool, with whether the consumer is `compensating`, and its unmeasured parents' base, `others`."""
    consumer, measured = Window.partitionBy("consumer"), is_measured(F.col("producer_cell"))
    return edges.where(F.col("consumer_cell") == POOL).withColumns(
        {
            "compensating": F.max(measured).over(consumer),
            "others": F.sum(F.when(measured, 0.0).otherwise(F.col("p_0"))).over(consumer),
        }
    )


def with_boosts(pool: DataFrame, x: DataFrame | None, risk: Risk) -> DataFrame:
    """Adds `p` and `boost`. Unmeasured parents share one `scale`, which keeps the consumer's sum at 1."""
    base, others = F.col("p_0"), F.col("others")
    if x is None:
        return pool.withColumns({"scale": F.lit(1.0), "p": base, "boost": F.lit(1.0)})
    left = others - F.sum(F.coalesce(F.col("x") - base, F.lit(0.0))).over(Window.partitionBy("consumer"))
    # Where `others` is tiny, rounding could carry the quotient past its bounds, or leave a speck in place of 0.
    scale = F.when(F.abs(F.col("left") - others) <= 1e-14, 1.0).when(
        others > 0, F.when(F.col("left") > 1e-13, F.col("left") / others).otherwise(0.0)
    )
    bounded = F.least(F.greatest(F.coalesce(scale, F.lit(1.0)), F.lit(risk.s_min)), F.lit(risk.s_max))
    scaled = pool.join(x, ["producer", "consumer"], "left").withColumn("left", left).withColumn("scale", bounded)

    measured = is_measured(F.col("producer_cell"))
    ratio = F.when(measured, F.coalesce(F.col("x") / base, F.lit(1.0))).otherwise(F.col("scale"))
    # Any factors in proportion to p / base will do. Unmeasured parents get 1 unless they are shut out.
    boost = F.when(base == 0, 1.0).when(F.col("scale") > 0, ratio / F.col("scale")).otherwise(ratio)
    p = F.when(measured, F.coalesce("x", base)).otherwise(base * F.col("scale"))
    return scaled.withColumns({"p": p, "boost": boost}).drop("x", "left")


def _text(name: str) -> Column:
    return F.col(name).cast("string").alias(name)


def edges_table(served: DataFrame, graph: Graph) -> DataFrame:
    config, cell = graph.config, F.col("consumer_cell")
    fixed = graph.edges.where(cell != POOL).withColumn("p", under_arm("consumer_cell", len(config.arms)))
    steered = served.where(F.col("compensating") | in_arm(F.col("producer_cell")))
    steered = steered.withColumn("consumer_cell", F.when(F.col("compensating"), POOL).otherwise(REST))
    # `estimate` needs the degree of producers in arms, and is spared a join by finding it here.
    in_arms = graph.members.where(in_arm(F.col("cell")) & (F.col("producer_degree") > 0))
    degrees = look_up(
        in_arms.select(F.col("id").alias("producer"), "producer_degree"),
        sum(n for c, n in graph.by_cell.items() if in_arm(c)),
    )
    edges = fixed.union(steered.select(fixed.columns))
    return edges.join(degrees, "producer", "left").select(
        *(_text("producer"), _text("consumer"), "strength", "consumer_degree"),
        *(F.col(f"p_{k}").alias(f"p_{name}") for k, name in enumerate(config.arm_names)),
        *("p", "producer_degree", "producer_cell", "consumer_cell"),
        *(["same_cluster"] if graph.assignment.clusters else []),
    )


def boosts_table(served: DataFrame, config: Config) -> DataFrame:
    """With `new_edges`, a measured producer's pair that is not listed would be taken for a new one."""
    listed = F.abs(F.col("boost") - 1) > 1e-11
    if config.compensation.new_edges:
        listed = listed | is_measured(F.col("producer_cell"))
    return served.where(listed).select(_text("producer"), _text("consumer"), "boost")


def members_table(graph: Graph, targets: DataFrame, moves: DataFrame) -> DataFrame:
    config, cell = graph.config, F.col("cell")
    totals = targets.select(
        member_text(config, F.col("producer"), "producer").alias("member"),
        *(f"total_{k}" for k in range(len(config.arms))),
    )
    steered = moves.select(
        member_text(config, F.col("consumer"), "consumer").alias("member"), F.lit(True).alias("steered")
    )
    return (
        graph.members.join(totals, "member", "left")
        .join(steered, "member", "left")
        .select(
            "member",
            group_name(F.when((cell == POOL) & F.col("steered").isNull(), REST).otherwise(cell), "compensating").alias(
                "group"
            ),
            arm_name(config, cell).alias("arm"),
            *(F.when(in_arm(cell), F.col(name)).alias(name) for name in ("producer_degree", "consumer_degree")),
            *(
                F.when(in_arm(cell), F.coalesce(f"total_{k}", F.lit(0.0))).alias(f"total_{name}")
                for k, name in enumerate(config.arm_names)
            ),
            *(["cluster"] if graph.assignment.clusters else []),
        )
    )


def producers_table(members: DataFrame, targets: DataFrame, served: DataFrame, config: Config) -> DataFrame:
    steering = (
        served.where(is_measured(F.col("producer_cell")))
        .groupBy("producer")
        .agg(F.sum(F.col("strength") * (F.col("p") - F.col("p_0"))).alias("steering"))
    )
    exposures = targets.join(steering, "producer", "left").select(
        member_text(config, F.col("producer"), "producer").alias("member"),
        "target",
        "unsteered",
        F.greatest(F.col("unsteered") + F.coalesce("steering", F.lit(0.0)), F.lit(0.0)).alias("served"),
        *(["aim"] if config.compensation.jitter else []),
    )
    measured = members.where(is_measured(F.col("cell"))).select("member", arm_name(config, F.col("cell")).alias("arm"))
    return measured.join(exposures, "member", "left").fillna(0.0, exposures.columns[1:])
