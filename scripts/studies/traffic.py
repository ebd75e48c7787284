"""Made-up tables of daily rows, the faults that befall real ones, and their counts by day worked out in pandas."""

import datetime as dt
from dataclasses import dataclass

import numpy as np
import pandas as pd

from oasis_spark.stats.days import Calendar, DayCounts, review_days
from oasis_spark.stats.ledger import BUCKETS, Ledger, Reason, check_ledger

KINDS = ("everyone", "active", "events")  # a row for each member and day, for each active one, or for each event
CELLS = 4


@dataclass(frozen=True)
class Traffic:
    rows: pd.DataFrame  # member, cell, day, value
    sizes: np.ndarray
    days: int
    first_day: dt.date


def clean_traffic(rng: np.random.Generator, kind: str, rate: float | None = None, size: int | None = None) -> Traffic:
    """Members differ widely. Traffic has weekends, growth and good days, and the treatment has a novelty that fades."""
    days, size = int(rng.choice([7, 7, 10, 14, 21, 28])), size or int(10 ** rng.uniform(2.5, 3.8))
    first_day = dt.date(2026, 1, 5) + dt.timedelta(days=int(rng.integers(7)))
    day, cell = np.arange(days), np.arange(CELLS * size) % CELLS
    weekend = np.where((first_day.weekday() + day) % 7 >= 5, rng.uniform(0.4, 1.5), 1.0)
    level = weekend * (1 + rng.uniform(0, 0.06)) ** day * rng.lognormal(0, 0.08, days)
    lift = 1 + rng.uniform(-0.1, 0.2) + rng.uniform(0, 0.3) * np.exp(-day / 3)
    own = (rate or 10 ** rng.uniform(-2.7, 0.5)) * rng.lognormal(-0.7, 1.2, len(cell))
    events = rng.poisson(own[:, None] * level * np.where(cell[:, None] >= 2, lift, 1.0))
    repeats = {"everyone": np.ones_like(events), "active": events > 0, "events": events}[kind].ravel()
    member, when = np.divmod(np.repeat(np.arange(events.size), repeats), days)
    value = np.ones(len(member)) if kind == "events" else events[member, when]
    rows = pd.DataFrame({"member": member, "cell": cell[member], "day": when, "value": value})
    return Traffic(rows, np.full(CELLS, float(size)), days, first_day)


def count_by_day(rows: pd.DataFrame, sizes: np.ndarray) -> DayCounts:
    alike = rows.groupby(["day", "cell", "member", "value"]).size()
    by_member, by_group = alike.groupby(["day", "cell", "member"]).sum(), ["day", "cell"]
    figures = [by_member, by_member, by_member**2, by_member > 0, alike > 0, alike > 1, alike % 2]
    every = pd.MultiIndex.from_product([range(rows.day.max() + 1), range(len(sizes))])
    tables = [each.groupby(by_group).sum().reindex(every, fill_value=0).to_numpy(float) for each in figures]
    return DayCounts(*(table.reshape(-1, len(sizes)) for table in tables), sizes)


def dirt_warnings(traffic: Traffic, rng: np.random.Generator) -> list[str]:
    """The codes that a ledger raises, where each reason takes up to 3% of the rows, evenly in all groups.

    An unset time or a copy befalls single rows. An unknown id or a gap in the population befalls whole members.
    """
    rows, reason = traffic.rows, np.full(len(traffic.rows), Reason.USED)
    for each in (Reason.NO_TIME, Reason.COPY, Reason.BEFORE_PERIOD, Reason.ODD_ID, Reason.OUTSIDE_POPULATION):
        by_member = each in (Reason.ODD_ID, Reason.OUTSIDE_POPULATION)
        draw = rng.random(rows.member.max() + 1)[rows.member] if by_member else rng.random(len(rows))
        reason[draw < rng.uniform(0, 0.03)] = each
    by_bucket = np.zeros((len(Reason), BUCKETS, CELLS))
    np.add.at(by_bucket, (reason, rows.member // CELLS % BUCKETS, rows.cell), 1)
    ledger = Ledger(np.pad(by_bucket.sum(axis=1, keepdims=True), ((0, 0), (0, 1), (0, 1))), by_bucket[None])
    return [each.code for each in check_ledger(ledger, "rows", ["control", "treatment"], traffic.sizes)]


def warnings_of(traffic: Traffic, rows: pd.DataFrame | None = None) -> dict[str, str]:
    """By code, for a readout through the traffic's last day."""
    last_day = traffic.first_day + dt.timedelta(days=traffic.days - 1)
    counts = count_by_day(traffic.rows if rows is None else rows, traffic.sizes)
    review = review_days([counts], Calendar("rows", ["control", "treatment"], traffic.first_day, last_day))
    return {each.code: each.message for each in review.warnings}


def faults(traffic: Traffic, rng: np.random.Generator) -> dict[str, tuple[str, pd.DataFrame]]:
    """For each fault, the code that should name it, and the rows that have it."""
    rows, last = traffic.rows, traffic.days - 1
    on_a_day, is_control = rows.day == rng.integers(1, last), rows.cell < 2
    draw = rng.random(rows.member.max() + 1)[rows.member]
    return {
        "The control loses a day": ("group_lacks_rows", rows[~(on_a_day & is_control)]),
        "The control loses half of a day": ("group_lacks_rows", rows[~(on_a_day & is_control & (draw < 0.5))]),
        "One group loses the last day": ("group_lacks_rows", rows[~((rows.day == last) & (rows.cell == 2))]),
        "A day is loaded twice": ("rows_repeated", pd.concat([rows, rows[on_a_day]])),
        "A day is loaded twice for the control": (
            "group_rows_repeated",
            pd.concat([rows, rows[on_a_day & is_control]]),
        ),
        "Every group loses a day": ("days_missing", rows[~on_a_day]),
        "The last two days are absent": ("last_days_incomplete", rows[rows.day < last - 1]),
        "A tenth of the last day has arrived": ("last_days_incomplete", rows[(rows.day < last) | (draw < 0.1)]),
        "Half of the last day has arrived": ("last_days_incomplete", rows[(rows.day < last) | (draw < 0.5)]),
    }
