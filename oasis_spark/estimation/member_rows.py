"""What the responses and the traits share: a row is one member's, and its numbers must be finite."""

from dataclasses import dataclass
from functools import cached_property

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql.types import StringType

from oasis_spark.config import Config
from oasis_spark.design.ids import member_text, side_check
from oasis_spark.tables.spellings import WHOLE_FLOAT
from oasis_spark.tables.table import Check, InputTable, Value, not_finite

SIDES = ("producer", "consumer")


@dataclass(frozen=True)
class Ids:
    """How a graph spells its members' ids."""

    config: Config
    members: DataFrame

    @cached_property
    def _are_dotted(self) -> bool:
        return bool(self.members.where(F.col("member").contains(".")).take(1))

    def text(self, table: InputTable, name: str, required: bool = True) -> Value:
        """A column's ids in that spelling. If none of the graph's has a point, 42.0 is certainly 42."""
        value = table.id(name, required)
        text = value.column.cast("string")
        if isinstance(table.typed(name)[1], StringType) and not self._are_dotted:
            text = F.when(text.contains("."), F.regexp_replace(text, WHOLE_FLOAT, "$1")).otherwise(text)
        return Value(text, value.checks)


def id_names(config: Config) -> tuple[str, ...]:
    return ("member", *SIDES) if config.edges.bipartite else ("member",)


def member_of(table: InputTable, spelling: Ids) -> tuple[list[str], Column, list[Check]]:
    """The columns of ids, each row's member, and the checks on it."""
    config = spelling.config
    sides = [side for side in SIDES if config.edges.bipartite and table.find(side)]
    if sides and not table.find("member"):
        ids = {side: spelling.text(table, side, required=len(sides) == 1) for side in sides}
        texts = [member_text(config, value.column, side) for side, value in ids.items()]
        checks = [check for value in ids.values() for check in value.checks]
        if len(sides) == 2:
            problem = 'both or neither of "producer" and "consumer" is filled in'
            checks.append(Check(texts[0].isNull() == texts[1].isNull(), problem, "Each row must be one member's."))
        return sides, F.coalesce(*texts), checks
    table.require({"member": f"A table of {table.section} needs it."})
    member = spelling.text(table, "member")
    return ["member"], member.column, member.checks + side_check(config, member.column)


def finite_numbers(table: InputTable, names: list[str]) -> tuple[list[Column], list[Check]]:
    columns, checks, cure = [], [], "Give a finite number, or leave the cell empty."
    for name in names:
        number = table.number(name)
        columns.append(number.column)
        checks += [
            *number.checks,
            Check(not_finite(number.column), f'column "{name}" is NaN or infinite', cure, number.column),
        ]
    return columns, checks
