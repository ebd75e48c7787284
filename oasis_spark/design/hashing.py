"""Everything that is drawn from a hash of an id. A member's group for given settings must never change."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from oasis_spark.cells import POOL, REST
from oasis_spark.config import Config


def hashed(*columns: Column | str) -> Column:
    """The top 53 bits of the columns' XXH64 with seed 42, as a number in [0, 1)."""
    return F.shiftrightunsigned(F.xxhash64(*columns), 11) / float(2**53)


def uniform(name: str, text: Column) -> Column:
    return hashed(F.concat(F.lit(f"{name}:"), text))


def jitter_draw(config: Config, member: Column) -> Column:
    """From -1 to 1, the same in every run, and independent of the member's group. `estimate` works it out again."""
    return 2 * uniform(f"jitter:{config.name}", member) - 1


def hashed_cell(config: Config, text: Column) -> Column:
    """Counts the boundaries below u. In a chain of conditions, Spark would work the hash out again for each."""
    u, ends = uniform(config.name, text), config.boundaries
    first, *others = [(u >= end).cast("int") for end in [*ends, max(ends[-1], 1 - config.pool_width)]]
    return F.array(*map(F.lit, [*range(len(ends)), REST, POOL]))[sum(others, first)]
