"""A design's replay, against fresh requests that a ranker serves with that design. It runs on Spark."""

import argparse
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from page import parse

from oasis_spark import api
from oasis_spark.cli.session import local_session

sys.path.append(str(Path(__file__).resolve().parents[2]))
from tests.busy_feed import START, WITH_AN_AD, BusyFeed

DAYS = 7
CROWDED = BusyFeed(200, 0, creators=2_000, viewers=1_200, places=WITH_AN_AD, items=4, cap=2, discord=0.1)
DRAFTED = ["compensation.new_edges=true", "compensation.jitter=0.3"]
PRODUCTION = [f"arms.{k}.{share}" for k in (0, 1) for share in ("measured=0.03", "shadow=0.04")]
UNDESCRIBED = "Layout not given"
CASES = {
    "200 candidates": (CROWDED, []),
    "With jitter": (CROWDED, DRAFTED),
    UNDESCRIBED: (CROWDED, DRAFTED),
    "Production shares": (replace(CROWDED, viewers=3_000), [*DRAFTED, *PRODUCTION, "compensation.share=0.06"]),
    "Pairs seldom return": (replace(CROWDED, candidates=50, items=1, presence=0.05), []),
    "Rankers differ by chance": (replace(CROWDED, candidates=20, items=2, favour=0.0, discord=0.5), []),
    "20 candidates": (replace(CROWDED, candidates=20, viewers=5_000, uneven=True), DRAFTED),
    "5 candidates": (replace(CROWDED, candidates=5, viewers=8_000, items=1), DRAFTED),
}
COLUMNS = {"miss_unsteered": "Miss without boosts", "miss": "Miss", "moved": "Moved"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--case", choices=CASES, action="append")
parser.add_argument("--seed", type=int, default=0)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of viewers, for a quick trial")
given, page = parse(parser)
spark = local_session({"spark.sql.shuffle.partitions": "2"})

for case in given.case or CASES:
    feed, overrides = CASES[case]
    feed = replace(feed, seed=given.seed, viewers=round(feed.viewers * given.scale))
    layout = feed.layout[:1] if case == UNDESCRIBED else feed.layout
    with tempfile.TemporaryDirectory() as folder:
        feed.log(DAYS, np.random.default_rng([given.seed, 10])).to_parquet(log := f"{folder}/log.parquet")
        manifests, fresh = [], []
        for name, own in (("plain", []), ("replayed", [*layout, "guardrails.max_mean_move=1"])):
            config, out = api.load_config(feed.settings, [*overrides, *own]), f"{folder}/{name}"
            manifests.append(api.design(spark, log, config, as_of=START.date(), out=out).manifest)
            fresh.append(feed.replay(out, DAYS, np.random.default_rng([given.seed, 11])))
    plain, foretold = manifests[0], manifests[1]["replay"]
    figures = {column: f"{foretold[key]:.1%} ({fresh[1][key]:.1%})" for key, column in COLUMNS.items()}
    figures["Steepness"] = f"{foretold['steepness']:.1f}"
    print("|", " | ".join([case, *figures.values(), f"as fitted {foretold['miss_as_fitted']:.1%}"]), "|")
    page.put("replay", [case], figures)
    if case != UNDESCRIBED:
        in_scores = plain["exposure"]["miss_after"] / plain["exposure"]["target"]
        figures = {"Miss in scores": f"{in_scores:.1%}"}
        figures |= {COLUMNS[key]: f"{fresh[0][key]:.1%} ({fresh[1][key]:.1%})" for key in ("miss", "moved")}
        print("| without a replay |", " | ".join(figures.values()), "|", flush=True)
        page.put("replay-steering", [case], figures)
