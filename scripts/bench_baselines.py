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
    table.repartition("consumer").sortWithinPartitions("consumer", "producer").write.mode("overwrite").parquet(out)


def read_and_group(spark: SparkSession, *tables: str) -> None:
    """Sum every number in each table by its first column. Commas join the folders of one table."""
    for path in tables:
        table = spark.read.parquet(*path.split(","))
        numbers = [name for name, kind in table.dtypes[1:] if kind == "double"]
        table.groupBy(table.columns[0]).agg(*map(F.sum, numbers)).write.format("noop").mode("overwrite").save()


if __name__ == "__main__":
    {"shuffle": shuffle_and_sort, "group": read_and_group}[sys.argv[1]](session(sys.argv[2]), *sys.argv[3:])
