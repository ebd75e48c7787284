"""The plain Spark jobs that the benchmarks compare with. Each is a process with our session settings."""

import sys

from pyspark.sql import functions as F

from oasis_spark.cli.session import local_session


def shuffle_and_sort(edges: str, out: str) -> None:
    table = local_session().read.parquet(edges)
    table.repartition("consumer").sortWithinPartitions("consumer", "producer").write.mode("overwrite").parquet(out)


def read_and_group(*tables: str) -> None:
    """Sum every number in each table by its first column."""
    spark = local_session()
    for path in tables:
        table = spark.read.parquet(path)
        numbers = [name for name, kind in table.dtypes[1:] if kind == "double"]
        table.groupBy(table.columns[0]).agg(*map(F.sum, numbers)).write.format("noop").mode("overwrite").save()


if __name__ == "__main__":
    {"shuffle": shuffle_and_sort, "group": read_and_group}[sys.argv[1]](*sys.argv[2:])
