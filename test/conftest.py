import os
from dataclasses import replace

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import pytest
from hypothesis import settings

from slict2_ros.simulation.recorder import messages_of, write_bag, write_truth
from slict2_ros.simulation.scenarios import SHORT_WALK, Simulation

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=150, database=None)
settings.register_profile("fuzz", deadline=None, max_examples=int(os.environ.get("FUZZ_EXAMPLES", 20_000)))
settings.load_profile("fuzz" if "FUZZ_EXAMPLES" in os.environ else "seeded")


@pytest.fixture(scope="session")
def walk():
    """Ten seconds in an office, of which the first two are at rest."""
    return Simulation(SHORT_WALK, seconds=10)


@pytest.fixture(scope="session")
def scans(walk):
    return list(walk.scans())


@pytest.fixture(scope="session")
def messages(walk, scans):
    return list(messages_of(walk, scans))


@pytest.fixture(scope="session")
def bag(walk, messages, tmp_path_factory):
    """The walk as an mcap bag, with truth.tum beside it."""
    folder = tmp_path_factory.mktemp("walk")
    write_bag(folder / "bag", messages)
    write_truth(folder / "truth.tum", walk)
    return folder / "bag"


@pytest.fixture(scope="session")
def long_walk():
    simulation = Simulation(replace(SHORT_WALK, seconds=32))
    return simulation, list(simulation.scans())
