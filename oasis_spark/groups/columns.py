"""Members' ids, their hashes and their cells, as Spark columns."""

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.groups.cells import (
    POOL,
    REST,
    GroupSettings,
    in_arm,
    is_measured,
    layer_salt,
    measured_cell,
    shadow_cell,
)

# ----------------------------------------------------------------------------------------------------------------------
# Members' ids. In a bipartite graph they carry their side, as p:7 or c:7.

SIDES = ("producer", "consumer")


def member_text(config: GroupSettings, raw: Column, side: str) -> Column:
    """Return a producer's or consumer's id as the `member` columns have it."""
    text = raw.cast("string")
    return F.concat(F.lit(f"{side[0]}:"), text) if config.edges.bipartite else text


def plain_id(config: GroupSettings, member: Column) -> Column:
    """Return a member's id as the user wrote it. This is the inverse of `member_text`."""
    return F.substring(member, len("p:") + 1, 2**31 - 1) if config.edges.bipartite else member


def side_of(config: GroupSettings, member: Column) -> Column:
    """Return 1 for the consumers of a bipartite graph, and otherwise 0."""
    return member.startswith("c:").cast("int") if config.edges.bipartite else F.lit(0)


def on_side(config: GroupSettings, members: DataFrame, side: str) -> DataFrame:
    """Keep the members who can be on that side, with their plain id in a column of its name."""
    if config.edges.bipartite:
        members = members.where(F.col("member").startswith(f"{side[0]}:"))
    return members.withColumn(side, plain_id(config, F.col("member")))


# ----------------------------------------------------------------------------------------------------------------------
# Everything that is drawn from a hash of an id. A member's group for given settings must never change.


def _as_fraction(hash_: Column) -> Column:
    return F.shiftrightunsigned(hash_, 11) / float(2**53)


def hashed(*columns: Column | str) -> Column:
    """Return the top 53 bits of the columns' XXH64 with seed 42, as a number in [0, 1)."""
    return _as_fraction(F.xxhash64(*columns))


def assignment_hash(name: str, text: Column) -> Column:
    return F.xxhash64(F.concat(F.lit(f"{name}:"), text))


def uniform(name: str, text: Column) -> Column:
    return _as_fraction(assignment_hash(name, text))


def jitter_draw(config: GroupSettings, member: Column) -> Column:
    """Draw a member's jitter, from -1 to 1.

    It is the same in every run, and independent of the member's group. `estimate` works it out again.
    """
    return 2 * uniform(f"jitter:{config.name}", member) - 1


def consumers_half(consumer: Column) -> Column:
    """Split the consumers at random into halves, 0 and 1."""
    return F.pmod(F.xxhash64(consumer, F.lit("half")), F.lit(2))


def cell_of_position(config: GroupSettings, u: Column) -> Column:
    """Return the cell, by counting the boundaries below u.

    In a chain of conditions, Spark would work the hash out again for each.
    """
    ends, cells = config.intervals
    first, *others = [(u >= end).cast("int") for end in ends]
    return F.array(*map(F.lit, cells))[sum(others, first)]


def in_layer(config: GroupSettings, member: Column) -> Column:
    """Say whether a member is in the layer's range.

    The plain id is hashed, so that it makes no difference whether another experiment's graph is bipartite.
    """
    if config.layer is None:
        return F.lit(True)
    u, (start, end) = uniform(layer_salt(config.layer.name), plain_id(config, member)), config.layer.range
    return (u >= start) & (u < end)


def cell_of_hash(config: GroupSettings, member: Column, hash_: Column, outside: int = REST) -> Column:
    """Return the cell of a member whose `assignment_hash` is known. `outside` is for those not in the layer's range."""
    cell = cell_of_position(config, _as_fraction(hash_))
    return F.when(in_layer(config, member), cell).otherwise(outside) if config.layer else cell


def hashed_cell(config: GroupSettings, text: Column, outside: int = REST) -> Column:
    return cell_of_hash(config, text, assignment_hash(config.name, text), outside)


# ----------------------------------------------------------------------------------------------------------------------
# Columns of cells, to and from the groups and arms that users see.


def arm_index(cell: Column) -> Column:
    """Return each cell's arm, as `cells.arm_of` does for an array."""
    return F.shiftright(cell, 1)


def served_arm_index(cell: Column) -> Column:
    """Return the arm whose ranking each cell gets, as `cells.arm_served` does for an array."""
    return F.greatest(arm_index(cell), F.lit(0))


def arm_name(config: GroupSettings, cell: Column) -> Column:
    name = F.when(~in_arm(cell), F.lit(None).cast("string"))
    for k, arm in enumerate(config.arm_names):
        name = name.when(arm_index(cell) == k, arm)
    return name


def group_name(cell: Column, pool: str) -> Column:
    return F.when(cell == POOL, pool).when(cell == REST, "rest").when(is_measured(cell), "measured").otherwise("shadow")


def cell_of(config: GroupSettings, group: Column, arm: Column) -> Column:
    """Return the cell of a group and an arm, or null if either is not known.

    This is the inverse of `group_name` and `arm_name`.
    """
    index = F.when(arm.isNull(), F.lit(None).cast("int"))
    for k, name in enumerate(config.arm_names):
        index = index.when(arm == name, k)
    for k, name in enumerate(config.arm_names):  # last, since Spark 4 takes seconds over its first lower()
        index = index.when(F.lower(arm) == name.strip().lower(), k)
    return (
        F.when(group == "measured", measured_cell(index))
        .when(group == "shadow", shadow_cell(index))
        .when(group.isin("pool", "compensating"), POOL)
        .when(group == "rest", REST)
    )
