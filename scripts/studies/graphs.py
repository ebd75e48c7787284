"""The rehearsal worlds that stand still, on one graph."""

import argparse
import json
import pickle

import numpy as np
from named_graphs import add_graph_argument, dense, graph_name, large, load_graph, sparse
from page import parse, span

from oasis_spark.api import load_config
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.studies import rehearsal_repeats
from oasis_spark.stats.power import FAIR_ORACLE

GENERATED = {"sparse": sparse, "dense": dense, "large": large}
WITH_EFFECT = ["plain", "hidden_quality", "counts", "binary", "saturating"]
WORLDS = [*WITH_EFFECT, "no_effect", "aa", "still_keen"]

parser = argparse.ArgumentParser(description=__doc__)
add_graph_argument(parser, GENERATED)
parser.add_argument("--repeats", type=int, default=200)
parser.add_argument("--set", action="append", default=[], metavar="section.key=value")
given, page = parse(parser)

graph = load_graph(given.graph, GENERATED)
if given.graph not in GENERATED:  # the real graph has no treatment of its own
    graph = graph.scored(graph.p[0], graph.p[0] / np.sqrt(graph.producer_degree[graph.producer]))
config = load_config(BUILT_IN | QUICK, [f"simulate.worlds={json.dumps(WORLDS)}", *given.set])
rows = summarise(rehearsal_repeats(pickle.dumps(graph), range(given.repeats), config), 0.95)

found = {(row.setting, row.estimator): row for row in rows}
print("| World | Estimator | True effect | Bias in standard errors | Coverage | Error ratio | Moved |")
for row in rows:
    print(
        f"| {row.setting} | {row.estimator} | {row.true_effect:.3f} | {row.bias / row.std_error:+.2f} |"
        f" {row.coverage:.2%} | {row.rmse / found[row.setting, FAIR_ORACLE].rmse:.3f} | {row.disturbance:.2%} |"
    )

ours, name = [row for row in rows if row.estimator == "dose"], [graph_name(given.graph)]
page.put(
    "still",
    name,
    {
        "Coverage": span([row.coverage for row in ours], ".1%"),
        "Largest bias, in standard errors": f"{max(abs(row.bias) / row.std_error for row in ours):.2f}",
        "Error ratio": span([row.rmse / found[row.setting, FAIR_ORACLE].rmse for row in ours], ".2f"),
        "False alarms": f"{1 - found['aa', 'dose'].coverage:.1%}",
    },
)
page.put(
    "still-others",
    name,
    {
        "Coverage of an ordinary A/B test": span([found[each, "classic"].coverage for each in WITH_EFFECT], ".1%"),
        "Coverage of `importance`": span([found[each, "importance"].coverage for each in WITH_EFFECT], ".1%"),
        "False alarms of the network effect": f"{1 - found['aa', 'network'].coverage:.1%}",
    },
)
