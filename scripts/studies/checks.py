"""How often the checks of rows, outliers, caps and means warn on ordinary data, and find a planted fault."""

import argparse
from collections import Counter
from dataclasses import replace

import numpy as np
from page import parse
from threadpoolctl import threadpool_limits
from traffic import KINDS, clean_traffic, dirt_warnings, faults, warnings_of

from oasis_spark.api import load_config
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.reading import prepare, subject_of
from oasis_spark.simulation.repeats import draw_assignment
from oasis_spark.simulation.trials import design_in_memory, observe
from oasis_spark.simulation.worlds.graph import heavy_tailed
from oasis_spark.simulation.worlds.still import rehearsal_worlds
from oasis_spark.stats import checks
from oasis_spark.stats.specification import Metric

COLUMNS = {"everyone": "Every member and day", "active": "Each active member", "events": "Each event"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=500)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--fault-repeats", type=int, default=100, help="for each planted fault")
given, page = parse(parser)

uncapped = load_config(BUILT_IN | QUICK, ["estimate.bootstrap=20", f"simulate.seed={given.seed}"])
capped = load_config(uncapped.given(), ["estimate.winsorize=0.99"])
[world] = rehearsal_worlds(heavy_tailed(8_000, 15, 1), ["hidden_quality"])


def warnings_on_metrics(number: int, rng: np.random.Generator) -> list[str]:
    """Of a capped readout of spending, a rare count and a mean rating. The treatment lifts each by up to 30%."""
    cell, jitter = draw_assignment(world.graph, uncapped, number)
    seen = observe(
        design_in_memory(world.graph, cell, uncapped, jitter), world, rng.normal(size=8_000), rng, with_doses=True
    )
    size, lift = len(seen.members.cell), 1 + rng.uniform(0, 0.3) * (seen.members.arm > 0)
    spending, has_rated = rng.lognormal(0, 1.5, size) * (rng.random(size) < 0.2) * lift, rng.random(size) < 0.3
    values = np.c_[
        spending, rng.poisson(0.05 * lift), np.where(has_rated, rng.normal(3, 1, size) * lift, np.nan), has_rated
    ]
    seen, names = replace(seen, members=replace(seen.members, values=values)), ["spending", "count", "rating"]
    listed = [Metric(name, k) for k, name in enumerate(names)]
    with_cap, without = (prepare(seen, each, metrics=listed, presence={2: 3}) for each in (capped, uncapped))
    found = checks.check_cap(with_cap.read_out(), without.read_out())
    found += checks.review_outliers(subject_of(without, without.read_out())).warnings
    return [
        each.code for each in found + checks.check_who_has_values(with_cap.sums, with_cap.encoder, with_cap.spec, names)
    ]


def false_alarms() -> None:
    """A readout has a table of responses, of each kind in turn, and a table of feedback with a row for each like."""
    by_code, readouts = Counter(), 0
    for number in range(given.repeats):
        rng = np.random.default_rng([given.seed, number])
        tables = clean_traffic(rng, KINDS[number % len(KINDS)]), clean_traffic(rng, "events")
        codes = {code for table in tables for code in warnings_of(table)} | set(warnings_on_metrics(number, rng))
        codes |= {code for table in tables for code in dirt_warnings(table, rng)}
        by_code.update(codes)
        readouts += bool(codes)
    print(f"{readouts} of {given.repeats} ordinary readouts had a warning: {dict(by_code)}", flush=True)


def detection(repeats: int) -> None:
    """With 1,000 members in each group, who have half an event a day on average."""
    found = Counter()
    for kind in KINDS:
        for number in range(repeats):
            rng = np.random.default_rng([given.seed, number, 1])
            traffic = clean_traffic(rng, kind, rate=0.5, size=1000)
            planted = faults(traffic, rng)
            found.update((name, kind) for name, (code, rows) in planted.items() if code in warnings_of(traffic, rows))
    print(f"| Fault | {' | '.join(KINDS)} |")
    for name in planted:
        print(f"| {name} | {' | '.join(f'{found[name, kind] / repeats:.0%}' for kind in KINDS)} |")
        page.put("faults", [name], {COLUMNS[kind]: f"{found[name, kind] / repeats:.0%}" for kind in KINDS})


with threadpool_limits(1):
    false_alarms()
    detection(given.fault_repeats)
