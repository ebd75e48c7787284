"""A small marketplace with a known effect, whose files are a template for the user's own."""

import numpy as np
import pandas as pd
from pyspark.sql import DataFrame

from oasis_spark.simulation.graphs import heavy_tailed
from oasis_spark.simulation.worlds import World, rehearsal_worlds

SETTINGS = """\
# Would showing small creators more often pay off?
name = "small-creators"    # salts the assignment: a new name draws new groups

[[arms]]                   # the first arm is the control
name = "control"
score = "control_score"    # a column of the edge table
measured = 0.1             # shares of all members
shadow = 0.1

[[arms]]
name = "treatment"
score = "treatment_score"
measured = 0.1
shadow = 0.1

[compensation]
rate = 0.5                 # the share of the other members whose rankings may be nudged
"""


def marketplace() -> World:
    """Better creators score higher, get more feedback and post more, and none of that quality is recorded."""
    return rehearsal_worlds(heavy_tailed(20_000, 15, seed=0), ["hidden_quality"])[0]


def edge_log(world: World) -> pd.DataFrame:
    network = world.network
    scores = {"control_score": network.p[0], "treatment_score": network.p[1]}
    return pd.DataFrame({"producer": network.producer, "consumer": network.consumer, **scores})


def play(world: World, members: DataFrame, edges: DataFrame, arms: list[str]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Serve a published design to the marketplace, which is small enough to collect. Returns responses and feedback."""
    network, rng = world.network, np.random.default_rng(0)
    groups: pd.DataFrame = members.where("arm is not null").select("member", "arm").toPandas()
    groups = groups.astype({"member": int}).sort_values("member")
    arm = np.zeros(network.members, int)
    arm[groups["member"]] = groups["arm"].map(arms.index)

    served: pd.DataFrame = edges.where("producer_cell >= 0").select("producer", "consumer", "p").toPandas()
    served = served.astype({"producer": int, "consumer": int}).sort_values(["consumer", "producer"])
    keys = network.consumer * network.members + network.producer
    numbers = np.searchsorted(keys, served["consumer"] * network.members + served["producer"])
    feedback = world.feedback(numbers, served["p"].to_numpy(), rng)
    totals = np.bincount(served["producer"], feedback, network.members).astype(float)
    engagement = world.responses(arm, totals, rng.normal(size=network.members))
    responses = pd.DataFrame({"member": groups["member"], "engagement": engagement[groups["member"]]})
    return responses, served[["producer", "consumer"]].assign(feedback=feedback)
