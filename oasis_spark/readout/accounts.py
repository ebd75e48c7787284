"""Every table's finished ledger, once it is known who is a newcomer."""

from dataclasses import dataclass, replace

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from oasis_spark.errors import some
from oasis_spark.groups.columns import hashed
from oasis_spark.notices import Notice, warn
from oasis_spark.readout.days import InPeriod, RowCounter, RowParts
from oasis_spark.readout.experiment import Admission, id_shape, sample_chance
from oasis_spark.stats.ledger import MANY, Ledger, Reason, check_ledger
from oasis_spark.tables.union import union_all

# ----------------------------------------------------------------------------------------------------------------------
# Rows under ids that the first run did not know. They are newcomers', or else they belong to nobody.
#
# A newcomer's id is written like the members' ids, or else another table vouches for ids like it. Counting a visitor's
# id, or a member's second spelling, would put its rows in a random arm.

# Shares of a table's rows:
_FEW = 0.01  # up to this, unknown ids are only counted. It is also how many may be a member's second spelling
_MANY_NEW = 0.2  # under ids that look right, and that nothing vouches for
_SOME_PAIRS = 0.001
_VOUCHED = 0.2  # of the rows under odd ids, for those to be newcomers'
_JUDGED_ROWS = 20_000  # of feedback, whose consumers are looked for among the members
_LONGEST_ID, _EXAMPLES = 80, 3
_UNKNOWN = (Reason.NEW_ID, Reason.ODD_ID)


@dataclass(frozen=True)
class Owned:
    """A table, and whose each of its rows is."""

    period: InPeriod
    members: list[Column]  # as in `RowParts`. A table of pairs has its producer and then its consumer
    name: str  # in diagnostics.json

    @property
    def ledger(self) -> Ledger:
        assert self.period.ledger is not None
        return self.period.ledger

    def ids(self, end: int = 0) -> DataFrame:
        table = self.period.table
        return table.frame.where(table.is_row).select(self.members[end].alias("member"))


@dataclass(frozen=True)
class Strangers:
    """Shares of a table's rows, and some ids to look into."""

    misspelt: float = 0.0
    odd: float = 0.0  # that nothing vouches for
    new: float = 0.0  # likewise
    examples: tuple[str, ...] = ()


def _plain(member: Column) -> Column:
    """Drop what a second spelling may differ in: letter case, padding, leading zeros and a final .0."""
    text = F.lower(F.trim(member))
    is_padded = text.startswith("0") | text.contains(":0") | text.contains(": ") | text.contains(".")
    # The pattern takes far longer than all else that is done to a row, and most ids have no need of it.
    return F.when(is_padded, F.regexp_replace(text, r"^((?:[pc]:)?) *0*(.+?)(?:(?<=\d)\.0+)?$", "$1$2")).otherwise(text)


def _sampled(ids: DataFrame, counter: RowCounter) -> DataFrame:
    """Take a sample that has all the spellings of each of its ids."""
    plain = ids.select("member", _plain(F.col("member")).alias("plain"))
    return plain.where(sample_chance(F.col("plain")) < counter.share)


def _look_into(table: Owned, pairs: Owned | None, counter: RowCounter) -> Strangers:
    """Work out from a sample of the ids what the ledger's unknown ones are. This takes a pass over the tables."""
    experiment, ledger, member = counter.experiment, table.ledger, F.col("member")
    if ledger.share(*_UNKNOWN) <= _FEW:
        return Strangers(odd=ledger.share(Reason.ODD_ID))
    known = _sampled(counter.population.everyone, counter)
    # A visitor who is not logged in can give feedback too, so consumers vouch only for ids that look right.
    sources = [(run.members, True) for run in experiment.history[1:]]
    if pairs and pairs is not table and (ledger.share(Reason.NEW_ID) > _MANY_NEW or ledger.count(Reason.ODD_ID)):
        sources += [(pairs.ids(0), True), (pairs.ids(1), False)]
    vouching = [_sampled(ids, counter).select("member", F.lit(any_id).alias("any_id")) for ids, any_id in sources]
    vouchers = union_all([known.select("member", F.lit(False).alias("any_id")).limit(0), *vouching])
    rows, is_odd = F.col("count"), ~id_shape(experiment.config, member).isin(counter.shapes)
    unknown = (
        _sampled(table.ids(), counter)
        .groupBy("member", "plain")
        .count()
        .join(known, "member", "left_anti")
        .join(known.select("plain", F.lit(True).alias("is_misspelt")).distinct(), "plain", "left")
        .join(vouchers.groupBy("member").agg(F.max("any_id").alias("any_id")), "member", "left")
    )
    is_vouched = F.when(is_odd, F.col("any_id")).otherwise(F.col("any_id").isNotNull())
    kind = F.when(F.col("is_misspelt"), "misspelt").when(is_vouched, "vouched").otherwise("nobody")
    ids = F.substring(member, 1, _LONGEST_ID)
    found = unknown.groupBy(is_odd, kind).agg(F.sum(rows), F.min(ids), F.max(ids)).collect()

    def share(odd: bool, wanted: str) -> float:
        sampled = {each[1]: each[2] for each in found if each[0] == odd} or {"nobody": 1}
        return float(ledger.share(_UNKNOWN[odd]) * sampled.get(wanted, 0) / sum(sampled.values()))

    suspects = sorted((each for each in found if each[1] != "vouched"), key=lambda each: (-each[2], each[3]))
    examples = tuple(dict.fromkeys(text for each in suspects for text in each[3:]))[:_EXAMPLES]
    are_newcomers = share(True, "vouched") > _VOUCHED * ledger.share(Reason.ODD_ID)
    misspelt = share(False, "misspelt") + share(True, "misspelt")
    return Strangers(misspelt, 0.0 if are_newcomers else share(True, "nobody"), share(False, "nobody"), examples)


def are_new_consumers(pairs: Owned, counter: RowCounter) -> bool:
    """Say whether most feedback is from consumers who are new to the design, and whose ids look right."""
    table, member = pairs.period.table, F.col("member")
    rows = table.frame.where(table.is_row & (hashed(*pairs.members) < _JUDGED_ROWS / max(pairs.ledger.read, 1)))
    looks_right = id_shape(counter.experiment.config, member).isin(counter.shapes)
    given = rows.select(pairs.members[1].alias("member")).select(
        _plain(member).alias("plain"), looks_right.alias("right")
    )
    known = counter.population.everyone.select(_plain(member).alias("plain"), F.lit(True).alias("is_known"))
    is_new = (F.col("is_known").isNull() & F.col("right")).cast("int")
    return bool((given.join(known, "plain", "left").agg(F.avg(is_new)).collect()[0][0] or 0) > 0.5)


def _warnings(table: Owned, found: Strangers, may_be_new: bool) -> list[Notice]:
    label, examples = table.period.table.label, f" Examples: {some(list(found.examples))}." if found.examples else ""
    if found.misspelt > _FEW:
        message = (
            f"{found.misspelt:.0%} of the rows have an id that differs from a member's only in letter case or padding."
        )
    elif found.odd > MANY or (not may_be_new and found.odd + found.new > _MANY_NEW):
        message = (
            f"{found.odd + found.new:.0%} of the rows have an id that the design and the other tables do not know."
        )
    else:
        return []
    return [warn("unknown_ids", f"{label}: {message}{examples}")]


def _admitted_reasons(
    responses: list[Owned], found: list[Strangers], pairs: Owned | None, counter: RowCounter
) -> list[Reason]:
    """Return the reasons whose rows are newcomers' after all. There are none unless the tables have newcomers."""
    experiment, settings = counter.experiment, counter.experiment.config.estimate
    reasons = [Reason.OUTSIDE_POPULATION, Reason.NEW_ID]
    if settings.newcomers:
        return [*reasons, Reason.ODD_ID]
    if settings.newcomers is False or settings.population or experiment.first.assignment.table:
        return []
    with_odd = [each for table, each in zip(responses, found, strict=True) if table.ledger.count(Reason.ODD_ID)]
    if with_odd and not any(each.odd or each.misspelt > _FEW for each in with_odd):
        reasons.append(Reason.ODD_ID)
    # If new producers got feedback, a table without them was cut to the known members, and is not all zeros.
    is_cut = any(each.period.has_producers and not each.ledger.in_arms(*reasons) for each in responses)
    if is_cut and pairs and pairs.ledger.share(*reasons) > _SOME_PAIRS:
        return []
    return reasons if any(each.ledger.in_arms(*reasons) for each in responses) else []


@dataclass(frozen=True)
class Settled:
    admission: Admission
    ledgers: list[Ledger]  # of the responses, and then of any feedback, with the newcomers' rows as used
    examples: list[tuple[str, ...]]  # likewise
    warnings: list[Notice]


def settle_strangers(responses: list[Owned], pairs: Owned | None, counter: RowCounter) -> Settled:
    """Decide who is a newcomer, and find whether too many rows belong to nobody."""
    experiment, settings = counter.experiment, counter.experiment.config.estimate
    tables = [*responses, *([pairs] if pairs else [])]
    found = [_look_into(table, pairs, counter) for table in tables]
    reasons = _admitted_reasons(responses, found[: len(responses)], pairs, counter)

    # The settings, or a table of groups, may already have said what becomes of new ids.
    is_said = settings.newcomers is not None or bool(settings.population) or experiment.first.assignment.table
    warnings = []
    for table, each in zip(tables, found, strict=True):
        if table is pairs:  # where producers are left out, the kind of design checks whether it matters
            each = Strangers(each.misspelt, examples=each.examples)
        warnings += _warnings(table, each, is_said)
    if reasons and not settings.newcomers:
        rows = sum(each.ledger.in_arms(*reasons) for each in responses)
        message = f"Members whom the first run did not know have {rows:,} rows of responses, and were counted."
        warnings.append(warn("newcomers_counted", message))

    has_others = Reason.ODD_ID not in reasons and any(each.ledger.in_arms(Reason.ODD_ID) for each in tables)
    are_in_pairs = bool(settings.newcomers or (pairs and pairs.ledger.share(*reasons) > _SOME_PAIRS))
    admission = Admission(bool(reasons), counter.shapes if reasons and has_others else None, are_in_pairs)
    ledgers = [each.ledger.admitting(*reasons) for each in tables]
    return Settled(admission, ledgers, [each.examples for each in found], warnings)


# ----------------------------------------------------------------------------------------------------------------------
# Every table's finished ledger, and the one test of whether rows were left out evenly.


@dataclass(frozen=True)
class Account:
    name: str  # responses, responses 2, …, pairs or population
    label: str
    time: str | None
    ledger: Ledger
    unknown_ids: tuple[str, ...] = ()  # some examples


def _of_population(counter: RowCounter) -> list[Account]:
    """Account for the first run's members, where another table says who is analysed.

    Some may have no row at all.
    """
    if counter.population.source is None:
        return []
    member = F.col("member")
    counts = counter.count(counter.experiment.origin.members, RowParts([member], []), None)
    return [Account("population", counter.population.source, None, counts.ledger)]


def take_accounts(
    responses: list[Owned], columns: list[list[str]], pairs: Owned | None, counter: RowCounter
) -> tuple[list[Account], Admission, list[Notice]]:
    """Finish and check every table's ledger, and settle who is a newcomer.

    `columns` are each table's values. What is found in a table of responses concerns only those.
    """
    settled, arms = settle_strangers(responses, pairs, counter), counter.experiment.config.arm_names
    tables = [*responses, *([pairs] if pairs else [])]
    accounts = [
        Account(
            table.name,
            table.period.table.label,
            table.period.time,
            ledger.with_empty_arrays(table.period.empty_arrays),
            examples,
        )
        for table, ledger, examples in zip(tables, settled.ledgers, settled.examples, strict=True)
    ]
    warnings, starts_late = settled.warnings, counter.experiment.first_day > counter.experiment.began
    for account, table, own in zip(accounts, tables, [*columns, None], strict=False):
        found = [*table.period.table.warnings, *table.period.warnings]
        found += check_ledger(account.ledger, account.label, arms, counter.sizes, starts_late=starts_late)
        warnings += [replace(each, metrics=each.metrics or own or None) for each in found]
    for account in _of_population(counter):
        if settled.admission.are_counted:
            account = replace(account, ledger=account.ledger.admitting(Reason.OUTSIDE_POPULATION))
        warnings += check_ledger(account.ledger, account.label, arms, counter.sizes, "of the first run's members")
        accounts.append(account)
    return accounts, settled.admission, warnings
