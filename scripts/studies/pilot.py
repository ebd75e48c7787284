"""Every estimator's coverage under raw pilot targets: in one of the paper's worlds, and on a heavy-tailed graph."""

import argparse

from named_graphs import sparse
from page import parse
from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.boosts.kind import ESTIMATORS
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import repeat
from oasis_spark.simulation.worlds.still import paper_worlds, rehearsal_worlds

LABELS = {"plain": "Sparse, `plain`", "hidden_quality": "Sparse, `hidden_quality`"}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=200)
given, page = parse(parser)
config = load_config(BUILT_IN | QUICK, ["compensation.targets=pilot"])

for worlds in (paper_worlds(21)[2:], rehearsal_worlds(sparse(), ["plain", "hidden_quality"])):
    with threadpool_limits(1):
        answers = [answer for number in range(given.repeats) for answer in repeat(worlds, config, number)]
    for row in summarise(answers, 0.95):
        print(
            f"| {row.setting} | {row.true_effect:.3f} | {row.estimator} | {row.bias:+.3f} | {row.coverage:.1%} |",
            flush=True,
        )
        if row.estimator in ESTIMATORS:
            figures = {
                "True effect": f"{row.true_effect:.3f}",
                f"`{row.estimator}`": f"{row.bias:+.3f} ({row.coverage:.1%})",
            }
            page.put("raw-pilot", [LABELS.get(row.setting, "The paper's, degree 21, δ = 1")], figures)
