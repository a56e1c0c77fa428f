import lightning
import pytest
import torch
import zuko
from models import Regression
from support import normal, same_result
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

from torchksd import KSDTest
from torchksd.integrations import KSDCallback, KSDMetric

pytestmark = pytest.mark.filterwarnings("ignore:::lightning")


def test_the_metric_is_one_test_on_all_rows():
    model, x, context = Regression(2), normal(90, 1).float(), normal(90, 2, seed=1).float()
    x[4] = torch.nan
    metric = KSDMetric(model, rng=3, nan_policy="omit")
    for rows in (slice(0, 50), slice(50, 51), slice(51, 90)):
        metric.update(x[rows], context[rows])
    expected = KSDTest(model, nan_policy="omit")(x, context=context, rng=3)
    assert metric.compute()["pvalue"].item() == expected.pvalue
    same_result(metric.result, expected, 1e-5)
    assert metric.result.n_omitted == 1
    assert not list(metric.parameters()) and metric.clone()._held.test.family.module is model
    metric.reset()
    with pytest.raises(ValueError, match="no rows"), pytest.warns(UserWarning):
        metric.compute()


def test_calling_the_metric_tests_the_batch_and_keeps_it():
    model, x = torch.distributions.Normal(0.0, 1.0), normal(80)
    metrics = MetricCollection([KSDMetric(model)])
    assert metrics(x[:40])["pvalue"].item() == KSDTest(model)(x[:40], rng=0).pvalue
    metrics(x[40:])
    assert metrics.compute()["pvalue"].item() == KSDTest(model)(x, rng=0).pvalue


class FlowModule(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.flow = zuko.flows.MAF(2, transforms=1, hidden_features=(8,))

    def training_step(self, batch):
        return -self.flow().log_prob(batch[0] + 0.1 * torch.randn_like(batch[0])).mean()

    def validation_step(self, batch, batch_idx, dataloader_idx=0):
        pass

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)


def trainer(*callbacks, **options):
    quiet = {
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(
        accelerator="cpu", max_epochs=2, logger=False, callbacks=list(callbacks), **quiet, **options
    )


def loader(x, **options):
    return DataLoader(TensorDataset(x.float().cpu()), batch_size=32, **options)


def test_the_callback_through_fit_validate_and_test(device):
    if device.type != "cpu":
        pytest.skip("the Trainer here runs on the CPU")
    held_out = normal(100, 2, seed=1)

    def train(*callbacks):
        torch.manual_seed(0)
        module, runner = FlowModule(), trainer(*callbacks)
        runner.fit(module, loader(normal(128, 2), shuffle=True), loader(held_out))
        return module, runner, torch.get_rng_state()

    callback = KSDCallback(lambda module: module.flow)
    (module, runner, stream), (plain, _, plain_stream) = train(callback), train()
    assert torch.equal(stream, plain_stream)
    assert all(map(torch.equal, module.parameters(), plain.parameters()))
    expected = KSDTest(module.flow)(held_out.float(), rng=0)
    assert runner.callback_metrics["val/ksd_pvalue"].item() == pytest.approx(expected.pvalue)
    logged = runner.validate(module, loader(held_out), verbose=False)[0]
    assert logged["val/ksd_statistic"] == pytest.approx(expected.statistic, abs=1e-4)
    logged = runner.test(module, [loader(held_out), loader(held_out + 2)], verbose=False)[0]
    assert logged["test/ksd_pvalue"] == pytest.approx(expected.pvalue)
    assert logged["test/ksd_pvalue/1"] == pytest.approx(0.001) and callback.result.reject
