"""The ledgers of the tables, as `diagnostics.json` has them."""

import datetime as dt

import numpy as np

from oasis_spark.common.arrays import Floats
from oasis_spark.readout.inputs.ledger.accounts import Account
from oasis_spark.readout.inputs.reading import Inputs
from oasis_spark.readout.reduce.census import Census
from oasis_spark.readout.results.diagnostics import Rows, TableRows
from oasis_spark.stats.checks.rows.ledger import Ledger, Reason

_NAMES = {
    "outside_period": [Reason.BEFORE_PERIOD, Reason.AFTER_PERIOD],
    "no_time": [Reason.NO_TIME],
    "copy": [Reason.COPY],
    "self_loop": [Reason.SELF_LOOP],
    "unknown_id": [Reason.NEW_ID, Reason.ODD_ID],
    "outside_arms": [Reason.OUTSIDE_ARMS],
    "outside_population": [Reason.OUTSIDE_POPULATION],
}


def _rows(by_reason: Floats) -> Rows:
    left_out = {name: int(by_reason[reasons].sum()) for name, reasons in _NAMES.items()}
    return Rows(
        read=int(by_reason.sum()),
        used=int(by_reason[Reason.USED]),
        left_out={name: count for name, count in left_out.items() if count},
    )


def _by_group(counts: Floats, arms: list[str]) -> dict[str, Rows]:
    """`counts` has the shape (reasons, cells + 1)."""
    names = [*(f"{arm}, {group}" for arm in arms for group in ("measured", "shadow")), "no arm"]
    return {name: _rows(own) for name, own in zip(names, counts.T, strict=True) if own.any()}


def _table_rows(account: Account, arms: list[str], first_day: dt.date) -> TableRows:
    by_day = account.ledger.by_day
    days = np.flatnonzero(by_day[:, :-1].any(axis=(0, 2))).tolist() if account.time else []
    return TableRows(
        source=account.label,
        time=account.time,
        **_rows(by_day.sum(axis=(1, 2))).to_dict(),
        groups=_by_group(by_day.sum(axis=1), arms),
        days={(first_day + dt.timedelta(days=day)).isoformat(): _by_group(by_day[:, day], arms) for day in days},
        unknown_ids=list(account.unknown_ids),
    )


def _of_traits(inputs: Inputs, census: Census) -> list[Account]:
    """A member's further rows, in any table of traits, agree with its first and count as copies."""
    if inputs.traits is None:
        return []
    counts = np.zeros((len(Reason), 1, len(census.with_traits) + 1))
    counts[Reason.USED, 0, :-1] = census.with_traits
    counts[Reason.OUTSIDE_POPULATION, 0, -1] = inputs.traits.size - census.with_traits.sum()
    counts[Reason.COPY, 0, -1] = inputs.traits.rows_read - inputs.traits.size
    return [Account("traits", inputs.traits.label, None, Ledger(counts, np.empty(0)))]


def table_rows(inputs: Inputs, census: Census) -> dict[str, TableRows]:
    arms, first_day = inputs.experiment.config.arm_names, inputs.experiment.first_day
    return {each.name: _table_rows(each, arms, first_day) for each in (*inputs.accounts, *_of_traits(inputs, census))}
