"""Boosts in feeds with few or many candidates in a request. The world shares no code with the product."""

import argparse
import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from page import parse, signed, with_error

from oasis_spark.boosts.stats.dose import DoseFit

sys.path.append(str(Path(__file__).resolve().parents[2]))
from tests.busy_experiment import BusyExperiment
from tests.busy_feed import WITH_AN_AD, BusyFeed

VIEWERS = {5: 10_000, 20: 6_000, 200: 1_500}  # by the number of candidates
IN_PROPORTION: dict[str, Any] = {"places": None, "favour": 0.7, "quality": 0.5, "presence": 0.6}
SORTED: dict[str, Any] = {"places": WITH_AN_AD, "favour": 0.35, "items": 3, "cap": 2, "presence": 0.3, "uneven": True}


class Case(NamedTuple):
    feed: dict[str, Any]
    candidates: int
    size: float = 1.0
    steepness: float = 1.0  # that the design allows for. A replay of such a feed finds about 3.4


CASES = {
    **{f"In proportion, {candidates}": Case(IN_PROPORTION, candidates) for candidates in VIEWERS},
    **{f"Sorted, {candidates}": Case(SORTED, candidates) for candidates in VIEWERS},
    "Sorted, 200, with a replay": Case(SORTED, 200, steepness=3.4),
    "In proportion, 5, a third of the size": Case(IN_PROPORTION, 5, size=1 / 3),
    "The guide's feed": Case({"places": None, "favour": 0.9, "quality": 0.0, "luck": 0.0}, 5),
}
REPEATS_IN_A_WORLD = 20

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--case", choices=CASES, action="append")
parser.add_argument("--repeats", type=int, default=200)
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of members, for a quick trial")
given, page = parse(parser)

for name in given.case or CASES:
    case, rows = CASES[name], []
    rng = np.random.default_rng([given.seed, case.candidates])
    creators, viewers = (round(size * case.size * given.scale) for size in (4_000, VIEWERS[case.candidates]))
    for repeat in range(given.repeats):
        if repeat % REPEATS_IN_A_WORLD == 0:
            feed = BusyFeed(case.candidates, given.seed + repeat, creators, viewers, **case.feed)
            experiment = BusyExperiment(feed, rng, case.steepness)
        readout, truth = experiment.read_out(rng), experiment.effect
        found = {(row.metric, row.estimator): row for row in readout.effects}
        [fit] = [each["dose"] for each in readout.fits.values()]
        rows.append(
            {
                "error": found["1", "dose"].effect / truth - 1,
                "uncorrected": found["1", "unadjusted"].effect / truth - 1,
                "covered": found["0", "dose"].ci_low < truth < found["0", "dose"].ci_high,
                "std_error": found["0", "dose"].std_error / truth,
                "observed": isinstance(fit, DoseFit) and fit.observed is not None,
            }
        )
    results = pd.DataFrame(rows)
    figures = {
        "Bias": with_error(results.error.mean(), results.error.sem()),
        "Before the correction": signed(results.uncorrected.mean()),
        "Coverage": f"{results.covered.mean():.1%}",
        "Standard error": f"{results.std_error.mean():.0%}",
        "From observed feedback": f"{results.observed.mean():.0%}",
    }
    print("|", " | ".join([name, *figures.values()]), "|", flush=True)
    page.put("candidates", [name], figures)
