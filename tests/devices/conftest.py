"""The tests in this folder run on the accelerator that `--accelerator` names."""

import shutil

import pytest
import torch


def pytest_generate_tests(metafunc):
    if "accelerator" in metafunc.fixturenames:
        is_simulated = metafunc.config.getoption("accelerator") == "simulated"
        kinds = ["simulated", "no float64"] if is_simulated else ["real"]
        metafunc.parametrize("accelerator", kinds, indirect=True)


@pytest.fixture(scope="module")
def device():
    """In place of the suite's own: here each test moves what it wants to."""


@pytest.fixture
def simulator(request):
    if request.config.getoption("accelerator") != "simulated":
        pytest.skip("only the simulated device keeps counts")
    if shutil.which("g++") is None:
        pytest.skip("the simulated device is compiled with g++, and there is none")
    import simdevice

    yield simdevice
    simdevice.allow_float64(True)


@pytest.fixture
def accelerator(request):
    """On the simulated device, a test also fails if it causes what CUDA would assert on."""
    if request.param == "real":
        if not torch.accelerator.is_available():
            pytest.skip("there is no GPU")
        yield torch.empty(0, device=torch.accelerator.current_accelerator()).device
        return
    simdevice = request.getfixturevalue("simulator")
    simdevice.allow_float64(request.param == "simulated")
    with simdevice.ledger() as used:
        yield simdevice.DEVICE
    assert used.asserts == 0
