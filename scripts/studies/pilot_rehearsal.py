"""A rehearsal on a pilot's log, whose other scores are made up, against one that has every real score."""

import argparse
from dataclasses import replace

import numpy as np
from named_graphs import sparse
from page import parse
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import feed_repeat
from oasis_spark.simulation.worlds.graph import fill_pilot, gently_favour_the_small
from oasis_spark.simulation.worlds.moving import feed_worlds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=100)
given, page = parse(parser)
repeats = given.repeats
settings = ["compensation.new_edges=true", "compensation.jitter=0.3", "compensation.targets=pooled"]
config, graph = load_config(BUILT_IN | QUICK, settings), sparse()
is_treated = (np.random.default_rng(1).random(graph.members) < 0.2)[graph.consumer]

print("| Whim | Scores | True effect | Standard error of dose | Coverage |")
for whim, favours in ((0.0, "By size"), (0.5, "By size, and partly at random")):
    real = gently_favour_the_small(graph, whim)
    made_up = fill_pilot(replace(real, p=np.where([~is_treated, is_treated], real.p, np.nan)))
    for name, graph in (("real", real), ("made up", made_up)):
        worlds = feed_worlds(graph, ["moving"], 1 / 3)
        with threadpool_limits(1):
            answers = [a for k in range(repeats) for a in feed_repeat(worlds, config, k, {"dose": ESTIMATORS["dose"]})]
        [row] = [row for row in summarise(answers, 0.95) if (row.setting, row.estimator) == ("moving", "dose")]
        print(f"| {whim} | {name} | {row.true_effect:.3f} | {row.std_error:.3f} | {row.coverage:.0%} |", flush=True)
        figures = {"True effect": f"{row.true_effect:.3f}", "Standard error": f"{row.std_error:.3f}"}
        page.put("pilot-rehearsal", [favours, name.capitalize()], figures | {"Coverage": f"{row.coverage:.0%}"})
