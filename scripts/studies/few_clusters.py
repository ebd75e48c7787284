"""Coverage of the cluster and hybrid designs with as few clusters as `profile` will recommend them for."""

import argparse

from threadpoolctl import threadpool_limits

from oasis_spark.api import load_config
from oasis_spark.graph.profile import MEASURED_CLUSTERS
from oasis_spark.simulation.answers import summarise
from oasis_spark.simulation.job import BUILT_IN, QUICK
from oasis_spark.simulation.repeats import repeat
from oasis_spark.simulation.worlds.graph import planted
from oasis_spark.simulation.worlds.still import rehearsal_worlds

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--repeats", type=int, default=400)
repeats = parser.parse_args().repeats
for design, mixing, rate in (("cluster", 0.0, 0), ("cluster", 0.1, 0), ("hybrid", 0.4, 0.5)):
    config = load_config(BUILT_IN | QUICK, [f"compensation.rate={rate}", "estimate.bootstrap=2"])
    worlds = rehearsal_worlds(planted(10 * MEASURED_CLUSTERS, 50, 12, mixing, 0), ["hidden_quality"])
    with threadpool_limits(1):
        row = summarise((answer for number in range(repeats) for answer in repeat(worlds, config, number)), 0.95)[0]
    print(
        f"{design}, mixing {mixing}: {row.estimator} covers {row.coverage:.1%}, with a bias of {row.bias:+.3f}",
        flush=True,
    )
