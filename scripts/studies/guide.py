"""The guide's experiment, repeated on Spark. Its world shares no code with the product."""

import argparse
import sys
import tempfile
from pathlib import Path

import pandas as pd
from page import parse, signed, with_error
from pyspark.sql import SparkSession

from oasis_spark import api
from oasis_spark.cli.session import local_session
from oasis_spark.serving import Run

sys.path.append(str(Path(__file__).resolve().parents[2]))
from tests.support import write_table
from tests.warehouse import Warehouse, serve

FIRST_DAY, DAYS, FIRST_SEED = "2026-03-02", 14, 2_000
SETTINGS = {
    "edges": {
        "producer": "author_id",
        "consumer": "viewer_id",
        "time": "shown_at",
        "window_days": 7,
        "bipartite": True,
    },
    "arms": [{"name": "control", "score": "prod_score"}, {"name": "treatment", "score": "cand_score"}],
    "compensation": {"new_edges": True, "jitter": 0.3},
    "solver": {"method": "projection"},
    "responses": {"member": "user_id", "sides": ["producer"]},
    "feedback": {"values": []},
    "estimate": {"bootstrap": 200},
}


def repeat(spark: SparkSession, world: Warehouse, name: str, folder: Path) -> dict[str, float]:
    impressions, config, out = world.impressions(), api.load_config(SETTINGS | {"name": name}), folder / "experiment"
    api.design(spark, write_table(impressions, folder / "impressions.parquet"), config, as_of=FIRST_DAY, out=out)
    requests = world.requests(0, DAYS)
    likes = world.likes(requests, serve(Run.current(out, FIRST_DAY), requests).score)
    responses = write_table(world.creator_metrics(likes), folder / "creators.parquet")
    feedback = write_table(likes[["author_id", "viewer_id"]], folder / "likes.parquet")
    found = api.estimate(spark, out, responses, feedback=feedback)
    effects = found.effects.toPandas().set_index("estimator")
    truth = world.effect_on_posts(requests, impressions.author_id.unique())
    return {
        "error": effects.effect["dose"] / truth - 1,
        "uncorrected": effects.effect["unadjusted"] / truth - 1,
        "covered": effects.ci_low["dose"] < truth < effects.ci_high["dose"],
    }


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=30)
parser.add_argument("--scale", type=float, default=1.0, help="multiplies the number of members, for a quick trial")
given, page = parse(parser)
spark, rows = local_session({"spark.sql.shuffle.partitions": "2"}), []
for seed in range(FIRST_SEED, FIRST_SEED + given.repeats):
    world = Warehouse(round(4_000 * given.scale), round(10_000 * given.scale), seed)
    with tempfile.TemporaryDirectory() as folder:
        rows.append(repeat(spark, world, f"feed-{seed}", Path(folder)))
    print(seed, *(f"{name} {value:.3f}" for name, value in rows[-1].items()), flush=True)

results = pd.DataFrame(rows)
figures = {
    "Bias": with_error(results.error.mean(), results.error.sem()),
    "Bias before the correction": signed(results.uncorrected.mean()),
    "Coverage": f"{results.covered.mean():.0%}",
}
print("|", " | ".join(["The guide's", *figures.values()]), "|")
page.put("guide", ["The guide's"], figures)
