import pytest

from oasis_spark.simulation.trials import observe
from tests.stats.support import played


@pytest.fixture(scope="session")
def members():
    trial, world, rng = played("hidden_quality")
    return observe(trial, world, rng.normal(size=8000), rng, with_doses=True).members
