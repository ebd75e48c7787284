"""What the responses and the traits share: a row is one member's, and its numbers must be finite."""

from pyspark.sql import Column
from pyspark.sql import functions as F

from oasis_spark.config import Config
from oasis_spark.design.ids import member_text, side_check
from oasis_spark.estimation.experiment import Experiment
from oasis_spark.tables.table import Check, InputTable, not_finite

SIDES = ("producer", "consumer")


def id_names(config: Config) -> tuple[str, ...]:
    return ("member", *SIDES) if config.edges.bipartite else ("member",)


def member_of(table: InputTable, experiment: Experiment) -> tuple[list[str], Column, list[Check]]:
    """The columns of ids, each row's member, and the checks on it."""
    config, sides = (
        experiment.config,
        [side for side in SIDES if experiment.config.edges.bipartite and table.find(side)],
    )
    if sides and not table.find("member"):
        ids = {side: experiment.id_text(table, side, required=len(sides) == 1) for side in sides}
        texts = [member_text(config, value.column, side) for side, value in ids.items()]
        checks = [check for value in ids.values() for check in value.checks]
        if len(sides) == 2:
            problem = 'both or neither of "producer" and "consumer" is filled in'
            checks.append(Check(texts[0].isNull() == texts[1].isNull(), problem, "Each row must be one member's."))
        return sides, F.coalesce(*texts), checks
    table.require({"member": f"A table of {table.section} needs it."})
    member = experiment.id_text(table, "member")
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
