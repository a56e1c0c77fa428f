import os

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
    torch.set_default_device(None if request.param == "cpu" else request.param)
    yield torch.device(request.param)
    torch.set_default_device(None)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
