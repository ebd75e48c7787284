"""The plain Spark jobs that the benchmarks compare with, each a process of its own."""

import sys

from pyspark.sql import SparkSession
from pyspark.sql import functions as F


def session(kind: str) -> SparkSession:
    """With Spark's default settings and an 8 GB driver, or else with those of the `oasis` command."""
    if kind == "defaults":
        builder = SparkSession.builder.master("local[*]").config("spark.driver.memory", "8g")
        return builder.config("spark.driver.host", "127.0.0.1").config("spark.ui.enabled", "false").getOrCreate()
    from oasis_spark.cli.session import local_session

    return local_session()


def shuffle_and_sort(spark: SparkSession, edges: str, out: str) -> None:
    table = spark.read.parquet(edges)
    table.repartition("consumer").sortWithinPartitions("consumer").write.mode("overwrite").parquet(out)


def read_and_group(spark: SparkSession, *tables: str) -> None:
    """Sum every number in each table by its first column. Commas join the folders of one table."""
    for path in tables:
        table = spark.read.parquet(*path.split(","))
        totals = [F.sum(name) for name, kind in table.dtypes[1:] if kind == "double"] or [F.count("*")]
        table.groupBy(table.columns[0]).agg(*totals).write.format("noop").mode("overwrite").save()


def read_out(spark: SparkSession, folder: str) -> None:
    """No baseline, but our own readout on a session that somebody else has built."""
    from oasis_spark import api

    overrides = ["responses.time=day", "feedback.time=day", "estimate.timeline=false", 'accept=["ids_barely_shared"]']
    design, responses, feedback, out = (f"{folder}/{name}" for name in ("design", "responses", "feedback", "results"))
    api.estimate(spark, design, responses, feedback=feedback, overrides=overrides, out=out)


if __name__ == "__main__":
    job = {"shuffle": shuffle_and_sort, "group": read_and_group, "api": read_out}[sys.argv[1]]
    job(session(sys.argv[2]), *sys.argv[3:])
