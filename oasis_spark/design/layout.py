"""How many buckets an edge table needs, from its number of rows and the length of its ids. No result depends on it."""

import math
from dataclasses import dataclass

from pyspark.sql import Column
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from oasis_spark.config import Config
from oasis_spark.design.edges import CONSUMER, PRODUCER, EdgeTable

BUCKET_BYTES = 64_000_000  # of rows, which one Python worker unpacks at a time
_MOST_BUCKETS = 2**16 - 1  # a bucket's number travels in two bytes
_FILE_ROWS = 2_000_000


@dataclass(frozen=True)
class Layout:
    buckets: int
    mean_bytes: float  # of a row
    most_bytes: int

    def home(self, hashed: Column) -> Column:
        return F.pmod(hashed, F.lit(self.buckets)).cast("int")

    def files(self, rows: int) -> int:
        """For a table of a run that is too small to need one for each bucket."""
        return min(self.buckets, 1 + rows // _FILE_ROWS)


def plan_layout(source: EdgeTable, config: Config, listed_bytes: int) -> Layout:
    """`listed_bytes` is the size of the user's table of members."""
    rows = source.rows
    fixed = 20 + 8 * len(config.arms)  # two ids or their offsets, the cells, the producer's home, and the scores
    if isinstance(rows.schema[PRODUCER].dataType, StringType):
        ids = F.coalesce(F.octet_length(PRODUCER), F.lit(0)) + F.coalesce(F.octet_length(CONSUMER), F.lit(0))
        count, text, longest = (n or 0 for n in rows.agg(F.count("*"), F.sum(ids), F.max(ids)).collect()[0])
    elif source.table.rows is not None:
        count, text, longest = source.table.rows * (2 if config.edges.undirected else 1), 0, 0
    else:
        count, text, longest = rows.count(), 0, 0
    buckets = math.ceil((count * fixed + text + listed_bytes) / BUCKET_BYTES)
    return Layout(min(max(buckets, 1), _MOST_BUCKETS), fixed + text / max(count, 1), fixed + longest)
