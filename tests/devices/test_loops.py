"""`Monitor`, the metric and the callbacks, with the model on an accelerator."""

import math

import pytest
import torch
from on_device import Diagonal, Quadratic, noise
from support import advised, tiny
from torch.utils.data import DataLoader

from torchksd import KSDTest, Monitor
from torchksd.families import Energy

pytestmark = [tiny, pytest.mark.filterwarnings("ignore:::lightning")]


def test_a_run_resumes_on_another_device(accelerator):
    x, model = noise("cpu", 200, 2), Diagonal().to(accelerator)
    first = Monitor(x)
    first(model)
    second, on_cpu = Monitor(x), Diagonal()
    second.load_state_dict(first.state_dict())
    on_cpu.loc.data += 1
    assert second(on_cpu).behind.low > 0
    second.restore(on_cpu)
    assert not on_cpu.loc.any()


def test_the_rows_go_where_the_monitor_is_sent(accelerator):
    shift, seen = torch.zeros(2, device=accelerator), set()

    def energy(x):
        seen.add(x.device)
        return (x - shift).square().sum(1) / 2

    look = Monitor(noise("cpu", 200, 2).numpy()).to(accelerator)(Energy(energy))
    assert look.pvalue > 0.001 and accelerator in seen


def test_weights_that_are_nan_never_reach_the_device_s_kernels(accelerator):
    model, monitor = Quadratic().to(accelerator), Monitor(noise(accelerator, 50, 2))
    model.pull.data[0] = math.nan
    model.register_forward_pre_hook(lambda *_: pytest.fail("it was run"))
    with advised("diverged"):
        assert monitor(Energy(model)).score.value == math.inf


def test_the_metric(accelerator):
    pytest.importorskip("torchmetrics")
    from torchksd.integrations import KSDMetric

    model, x = Diagonal().to(accelerator), noise(accelerator, 120, 2)
    metric = KSDMetric(model).to(accelerator)
    assert metric(x[:3])["pvalue"].isnan()
    metric.update(x[3:])
    found = metric.to(accelerator).compute()["pvalue"]
    assert found.device == accelerator
    assert found.item() == pytest.approx(KSDTest(model)(x, rng=0).pvalue)


def test_the_callbacks(accelerator):
    lightning = pytest.importorskip("lightning.pytorch")
    from torchksd.integrations import CriticismCallback, KSDCallback

    class Anywhere(lightning.accelerators.CPUAccelerator):
        def setup_device(self, device):
            pass

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.density = Diagonal()

        def validation_step(self, batch):
            assert batch.device == accelerator

    trainer = lightning.Trainer(
        accelerator=Anywhere(),
        strategy=lightning.strategies.SingleDeviceStrategy(accelerator),
        callbacks=[
            kind(lambda module: module.density) for kind in (CriticismCallback, KSDCallback)
        ],
        logger=False,
        enable_progress_bar=False,
    )
    x = 1 + noise("cpu", 200, 2)
    (logged,) = trainer.validate(Module(), DataLoader(x, batch_size=64), verbose=False)
    assert logged["val/score"] == pytest.approx(-Diagonal()().log_prob(x).mean().item(), rel=1e-5)
    assert logged["val/ksd_pvalue"] < 0.01 < logged["val/misfit_low"]
