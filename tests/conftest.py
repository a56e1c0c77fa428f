import os
from contextlib import nullcontext

# The suite runs one process a core. Importing pomegranate would undo torch.set_num_threads(1).
os.environ["OMP_NUM_THREADS"] = "1"
os.environ["NUMBA_NUM_THREADS"] = "1"
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
import torch
from hypothesis import settings

torch.set_num_threads(1)  # a pytest plugin may have imported torch already
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()


def pytest_addoption(parser):
    parser.addoption(
        "--accelerator", choices=["simulated", "real"], help="runs tests/devices on it"
    )


def pytest_ignore_collect(collection_path, config):
    """The simulated device stays registered with torch, so its tests get a process of their own."""
    return (collection_path.name == "devices" and not config.getoption("accelerator")) or None


@pytest.fixture(autouse=True, scope="module", params=DEVICES)
def device(request):
    """Every test runs on each device present: the tensors that it makes land there."""
    # Not set_default_device(None), after which torch 2.6 cannot tell its default device.
    with nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
