import os
from contextlib import nullcontext

import pytest
import torch
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
torch.set_num_threads(1)  # the suite runs one process a core
settings.register_profile("seeded", derandomize=True, max_examples=20, deadline=None, database=None)
settings.load_profile("seeded")

DEVICES = ["cpu"] + ["cuda"] * torch.cuda.is_available()


@pytest.fixture(autouse=True, scope="module", params=DEVICES)
def device(request):
    """Every test runs on each device present: the tensors that it makes land there."""
    # Not set_default_device(None), after which torch 2.6 cannot tell its default device.
    with nullcontext() if request.param == "cpu" else torch.device(request.param):
        yield torch.device(request.param)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
