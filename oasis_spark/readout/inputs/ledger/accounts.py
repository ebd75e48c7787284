"""Every table's finished ledger, and the one test of whether rows were left out evenly."""

from dataclasses import dataclass, replace

from pyspark.sql import functions as F

from oasis_spark.notices import Notice
from oasis_spark.readout.inputs.experiment import Admission
from oasis_spark.readout.inputs.ledger.counter import RowCounter, RowParts
from oasis_spark.readout.inputs.ledger.strangers import Owned, settle_strangers
from oasis_spark.stats.checks.rows.ledger import Ledger, Reason, check_ledger


@dataclass(frozen=True)
class Account:
    name: str  # responses, responses 2, …, feedback or population
    label: str
    time: str | None
    ledger: Ledger
    unknown_ids: tuple[str, ...] = ()  # some examples


def _of_population(counter: RowCounter) -> list[Account]:
    """Account for the first run's members, where another table says who is analysed. Some may have no row at all."""
    if counter.population.source is None:
        return []
    member = F.col("member")
    counts = counter.count(counter.experiment.runs[0].members, RowParts([member], []), None)
    return [Account("population", counter.population.source, None, counts.ledger)]


def take_accounts(
    responses: list[Owned], columns: list[list[str]], feedback: Owned | None, counter: RowCounter
) -> tuple[list[Account], Admission, list[Notice]]:
    """`columns` are each table's values. What is found in a table of responses concerns only those."""
    settled, arms = settle_strangers(responses, feedback, counter), counter.experiment.config.arm_names
    names = [f"responses {k + 1}" if k else "responses" for k in range(len(responses))] + ["feedback"]
    tables = [*responses, *([feedback] if feedback else [])]
    accounts = [
        Account(name, table.period.table.label, table.period.time, ledger, examples)
        for name, table, ledger, examples in zip(names, tables, settled.ledgers, settled.examples, strict=False)
    ]
    warnings = settled.warnings
    for account, table, own in zip(accounts, tables, [*columns, None], strict=False):
        found = [*table.period.table.warnings, *table.period.warnings]
        found += check_ledger(account.ledger, account.label, arms, counter.sizes)
        warnings += [replace(each, metrics=each.metrics or own or None) for each in found]
    for account in _of_population(counter):
        if settled.admission.are_counted:
            account = replace(account, ledger=account.ledger.admitting(Reason.OUTSIDE_POPULATION))
        warnings += check_ledger(account.ledger, account.label, arms, counter.sizes, "of the first run's members")
        accounts.append(account)
    return accounts, settled.admission, warnings
