import copy
import pickle
import statistics

import lightning
import pytest
import torch
import zuko
from lightning.pytorch.callbacks import EarlyStopping, LambdaCallback, ModelCheckpoint
from models import Regression
from quick_reports import monitor
from support import Location, advised, keeps_level, normal, same_result, tiny
from torch.utils.data import DataLoader, TensorDataset
from torchmetrics import MetricCollection

from torchksd import KSDTest, compare
from torchksd.families import Denoiser, Energy, LogDensity, Sampler, Score
from torchksd.integrations import CriticismCallback, KSDCallback, KSDMetric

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
    assert metric.result is None
    with pytest.raises(ValueError, match="no rows"), pytest.warns(UserWarning):
        metric.compute()


def test_calling_the_metric_tests_the_batch_and_keeps_it():
    model, x = torch.distributions.Normal(0.0, 1.0), normal(80)
    metrics = MetricCollection([KSDMetric(model)])
    assert metrics(x[:40])["pvalue"].item() == KSDTest(model)(x[:40], rng=0).pvalue
    metrics(x[40:])
    assert metrics.compute()["pvalue"].item() == KSDTest(model)(x, rng=0).pvalue


@tiny
def test_a_last_batch_too_small_to_test_is_kept():
    model, x = Location(2), normal(43, 2)
    metric = KSDMetric(model)
    metric(x[:40])
    assert metric(x[40:])["pvalue"].isnan()
    with pytest.raises(ValueError, match="NaN"):
        metric(x * torch.nan)
    assert metric.compute()["pvalue"].item() == KSDTest(model)(x, rng=0).pvalue


def test_the_metric_keeps_chains_apart():
    chains = normal(4, 60, 2) + normal(4, 60, 2).roll(1, 1)
    metric = KSDMetric(Location(2), chains=True)
    for some in chains.split([1, 3]):
        metric.update(some)
    metric.compute()
    same_result(metric.result, KSDTest(Location(2), chains=True)(chains, rng=0))


class Holder(torch.nn.Module):
    def __init__(self, wrap):
        super().__init__()
        density = Location()
        self.metric = KSDMetric(wrap(self, density), n_resamples=99)  # copied before its model
        self.density = density

    def energy(self, x):
        return -self.density.log_prob(x)


WRAPPINGS = {
    "itself": lambda holder, density: density,
    "wrapper": lambda holder, density: LogDensity(density),
    "distribution": lambda holder, density: torch.distributions.Normal(density.loc, 1.0),
    "method": lambda holder, density: Energy(holder.energy),
    "closure": lambda holder, density: Energy(lambda x: holder.energy(x)),
}


@pytest.mark.parametrize("wrapping", WRAPPINGS)
def test_a_deep_copy_tests_its_own_model(wrapping):
    original, x = Holder(WRAPPINGS[wrapping]), normal(60, 1).float()
    average = copy.deepcopy(original)
    second = copy.deepcopy(average)
    alone = original.metric.clone()
    with torch.no_grad():
        original.density.loc += 2
    assert average.metric(x)["pvalue"] > 0.05
    assert original.metric(x)["pvalue"] == alone(x)["pvalue"] == 0.01
    with torch.no_grad():
        average.density.loc += 2
    assert average.metric(x)["pvalue"] == 0.01
    assert second.metric(x)["pvalue"] > 0.05


def test_a_pickled_copy_tests_its_own_model():
    restored = pickle.loads(pickle.dumps(copy.deepcopy(Holder(WRAPPINGS["wrapper"]))))
    with torch.no_grad():
        restored.density.loc += 2
    assert restored.metric(normal(60, 1))["pvalue"] == 0.01


def test_metrics_of_models_that_start_equal_are_not_merged():
    models, x = {"model": Location(), "ema": Location()}, normal(80, 1)
    metrics = MetricCollection({name: KSDMetric(model) for name, model in models.items()})
    metrics.update(x)
    metrics.reset()
    with torch.no_grad():
        models["model"].loc += 2
    metrics.update(x)
    values = metrics.compute()
    for name, model in models.items():
        assert values[f"{name}_pvalue"].item() == KSDTest(model)(x, rng=0).pvalue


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
    options = {"max_epochs": 2, **quiet, **options}
    return lightning.Trainer(accelerator="cpu", logger=False, callbacks=list(callbacks), **options)


def loader(x, **options):
    return DataLoader(TensorDataset(x.float().cpu()), batch_size=32, **options)


@pytest.fixture
def on_the_cpu(device):
    if device.type != "cpu":
        pytest.skip("the Trainer here runs on the CPU")


@pytest.mark.libraries
def test_the_callback_through_fit_validate_and_test(on_the_cpu):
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


@pytest.mark.simulation
def test_each_batch_gets_its_own_noise(on_the_cpu):
    def pvalue(scale, seed):
        callback = KSDCallback(
            lambda _: torch.distributions.Normal(torch.zeros(2), 1.0),
            lambda batch: 0.6 * batch + scale * torch.randn_like(batch),
            n_resamples=99,
            rng=seed,
        )
        batches = DataLoader(normal(160, 2, seed=seed).float(), batch_size=16)
        trainer(callback).validate(FlowModule(), batches, verbose=False)
        return callback.result.pvalue

    assert keeps_level(lambda seed: pvalue(0.8, seed) <= 0.05)
    assert max(pvalue(0.1, seed) for seed in range(16)) < 0.05


def law_that_breaks(fault):
    """For each epoch in turn."""
    laws = torch.distributions
    if fault == "support":
        return lambda module: laws.Uniform(
            -torch.full((2,), 9.0 if module.current_epoch != 1 else 1.0), 9.0
        )
    scale = {"nan": torch.nan, "zero": 0.0}[fault]
    return lambda module: LogDensity(
        lambda x: laws.Normal(0.0, 1.0 if module.current_epoch != 1 else scale).log_prob(x)
    )


@pytest.mark.libraries
@pytest.mark.filterwarnings("ignore::torchksd.ReliabilityWarning")
@pytest.mark.parametrize("fault", ["nan", "zero", "support"])
@pytest.mark.parametrize(
    ("kind", "key"), [(CriticismCallback, "val/score"), (KSDCallback, "val/ksd_statistic")]
)
def test_a_model_that_breaks_does_not_end_the_fit(on_the_cpu, kind, key, fault):
    logged = []
    record = LambdaCallback(on_validation_end=lambda t, _: logged.append(dict(t.callback_metrics)))
    runner = trainer(kind(law_that_breaks(fault)), record, max_epochs=3, num_sanity_val_steps=0)
    with advised("diverged"):
        runner.fit(FlowModule(), loader(normal(32, 2)), loader(normal(100, 2, seed=1)))
    assert [bool(each[key] == torch.inf) for each in logged] == [False, True, False]
    assert logged[1].get("val/misfit_high", 1) == 1


def test_the_callback_warns_of_a_score_that_is_blind_to_clusters(on_the_cpu):
    def energy(x):
        return -torch.cat([-((x - 6) ** 2) / 2, -((x + 6) ** 2) / 2], 1).logsumexp(1)

    x = normal(200, 1) + 6 * normal(200, 1, seed=1).sign()
    with advised("mode weights", "Hyvärinen"):
        trainer(CriticismCallback(lambda _: Energy(energy))).validate(
            FlowModule(), loader(x), verbose=False
        )


def test_two_callbacks_need_names_and_keep_their_own_values(on_the_cpu):
    x, right = normal(100, 2), torch.distributions.Normal(torch.zeros(2), 1.0)
    wrong = torch.distributions.Normal(torch.ones(2), 1.0)
    with pytest.raises(ValueError, match="name='ema'"):
        trainer(KSDCallback(), KSDCallback()).validate(FlowModule(), loader(x))
    callbacks = KSDCallback(lambda _: right), KSDCallback(lambda _: wrong, name="ema")
    logged = trainer(*callbacks).validate(FlowModule(), loader(x), verbose=False)[0]
    for prefix, model in [("val/ksd", right), ("val/ema_ksd", wrong)]:
        expected = KSDTest(model)(x.float(), rng=0)
        assert logged[f"{prefix}_pvalue"] == pytest.approx(expected.pvalue)
        assert logged[f"{prefix}_statistic"] == pytest.approx(expected.statistic, abs=1e-4)


@pytest.mark.libraries
def test_a_schedule_that_starves_a_monitor_is_refused_with_a_remedy(on_the_cpu, tmp_path):
    def fit(reader, every_n_epochs, **options):
        callback = KSDCallback(lambda module: module.flow, every_n_epochs=every_n_epochs)
        runner = trainer(
            callback, reader, enable_checkpointing=True, default_root_dir=tmp_path, **options
        )
        runner.fit(FlowModule(), loader(normal(32, 2)), loader(normal(64, 2)))
        return callback.result.pvalue

    key = "val/ksd_pvalue"
    for reader in (EarlyStopping(key), ModelCheckpoint(monitor=key)):
        with pytest.raises(ValueError, match="check_val_every_n_epoch=2"):
            fit(reader, 2)
    stopping = EarlyStopping(key)
    assert fit(stopping, 1, check_val_every_n_epoch=2) == pytest.approx(float(stopping.best_score))
    saving = ModelCheckpoint(monitor=key, every_n_epochs=2)
    assert fit(saving, 2) == pytest.approx(float(saving.best_model_score))


def banana(n, seed):
    x = normal(n, 2, seed=seed).float()
    return torch.stack([x[:, 0], x[:, 0] ** 2 + 0.3 * x[:, 1]], dim=1)


class Overfitting(FlowModule):
    def __init__(self, held_out):
        super().__init__()
        self.flow = zuko.flows.NSF(2, transforms=2, hidden_features=(64, 64))
        self.held_out = held_out
        self.losses = []

    def training_step(self, batch):
        return -self.flow().log_prob(batch[0]).mean()

    def on_validation_epoch_end(self):
        self.losses.append(self.held_out_loss())

    def held_out_loss(self):
        return -self.flow().log_prob(self.held_out).mean().item()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.003)


def regret_of_the_kept_checkpoint(seed, folder):
    """Its held-out loss, from 0 at the best epoch to 1 at the better of the first and the last."""
    torch.manual_seed(seed)
    held_out = banana(400, seed=2 * seed + 1)
    module = Overfitting(held_out)
    saving = ModelCheckpoint(folder, monitor="val/separation", mode="min")
    stopping = EarlyStopping("val/separation", mode="min", patience=12)
    callbacks = CriticismCallback(lambda module: module.flow), saving, stopping
    options = {"check_val_every_n_epoch": 3, "num_sanity_val_steps": 0}
    runner = trainer(*callbacks, max_epochs=150, enable_checkpointing=True, **options)
    runner.fit(module, loader(banana(64, seed=2 * seed)), DataLoader(held_out, batch_size=200))
    module.load_state_dict(torch.load(saving.best_model_path)["state_dict"])
    best, first, last = min(module.losses), module.losses[0], module.losses[-1]
    assert stopping.stopped_epoch > 0
    assert best < min(first, last)  # training went from too little to too much
    return (module.held_out_loss() - best) / (min(first, last) - best)


@pytest.mark.libraries
def test_training_stops_once_the_misfit_is_shown_to_be_small():
    class Shifted(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.mean = torch.nn.Parameter(torch.tensor(3.0))

        def training_step(self, batch):
            return (batch - self.mean).square().mean()

        def validation_step(self, batch):
            pass

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters(), lr=0.25)

    callback = CriticismCallback(
        lambda module: torch.distributions.Normal(module.mean, 1.0), tolerance=0.2
    )
    stopping = EarlyStopping("val/misfit_high", stopping_threshold=0.2, patience=20)
    runner = trainer(callback, stopping, max_epochs=20)
    runner.fit(Shifted(), *(DataLoader(torch.randn(500), batch_size=500) for _ in range(2)))
    logged = [runner.callback_metrics[f"val/misfit{end}"].item() for end in ("", "_low", "_high")]
    assert 2 < runner.current_epoch < 8 and logged == pytest.approx(list(callback.result.misfit))
    assert runner.callback_metrics["val/within_tolerance"] == 1


@pytest.mark.libraries
def test_the_checkpoint_kept_by_separation_is_near_the_best(on_the_cpu, tmp_path):
    # About one training in ten misses, and which one does depends on the processor's rounding.
    regrets = [regret_of_the_kept_checkpoint(seed, tmp_path / str(seed)) for seed in range(5)]
    assert statistics.median(regrets) < 0.25


def test_criticism_of_each_dataloader_with_a_context(on_the_cpu):
    model = Sampler(lambda n, c: c + torch.randn_like(c))
    context = normal(100, 1, seed=1)
    pairs = [TensorDataset(context + normal(100, 1) + shift, context) for shift in (0, 2)]
    callback = CriticismCallback(lambda _: model, lambda batch: batch, name="vae", rng=4)
    loaders = [DataLoader(data, batch_size=32) for data in pairs]
    logged = trainer(callback).test(FlowModule(), loaders, verbose=False)[0]
    for suffix, data in zip(("", "/1"), pairs, strict=True):
        expected = monitor(model, data.tensors[0], context=context, rng=4)
        assert logged[f"test/vae_separation{suffix}"] == pytest.approx(expected.separation)
        assert logged[f"test/vae_criticism_pvalue{suffix}"] == pytest.approx(expected.pvalue)
    assert logged["test/vae_separation"] < 0.6 < 0.8 < logged["test/vae_separation/1"]


def test_the_criticism_callback_logs_the_score_where_there_is_one(on_the_cpu):
    def logged(model):
        callback = CriticismCallback(lambda _: model)
        return trainer(callback).validate(FlowModule(), loader(x), verbose=False)[0]

    x = normal(100, 2)
    law = torch.distributions.Normal(torch.zeros(2), 1.0)
    assert logged(law)["val/score"] == pytest.approx(-law.log_prob(x).sum(1).mean().item())
    hyvarinen = x.square().sum(1).mean().item() / 2 - 2
    assert logged(Score(torch.neg))["val/score"] == pytest.approx(hyvarinen)
    assert "val/score" not in logged(Energy(lambda x: x.abs().sum(1)))
    denoiser = Denoiser(lambda x, t: x * (t / (1 + t**2))[:, None], schedule="sigma")
    expected = compare({"it": denoiser}, x, rng=0).scores["it"].value
    assert logged(denoiser)["val/score"] == pytest.approx(expected)


def test_the_criticism_callback_takes_features_and_checks(on_the_cpu):
    x = normal(200, 20)
    x[:, 0] *= x.sign().prod(1)
    model = Sampler(lambda n: torch.randn(n, 20))
    pvalues = []
    for features in (None, {"parity": lambda x: x.sign().prod(1)}):
        callback = CriticismCallback(lambda _: model, features=features, checks=["column"])
        trainer(callback).validate(FlowModule(), loader(x), verbose=False)
        assert list(callback.result.pvalues) == ["column"]
        pvalues.append(callback.result.pvalue)
    assert pvalues[1] == 1 / 200 < pvalues[0]


@pytest.mark.libraries
def test_criticism_leaves_training_as_it_was(on_the_cpu):
    def train(*callbacks):
        torch.manual_seed(0)
        module = FlowModule()
        trainer(*callbacks).fit(module, loader(banana(64, 0), shuffle=True), loader(banana(64, 1)))
        return [*module.parameters(), torch.get_rng_state()]

    as_energy = CriticismCallback(lambda m: Energy(m.flow, lambda flow, x: -flow().log_prob(x)))
    assert all(map(torch.equal, train(as_energy), train()))
    assert 0.5 < as_energy.result.separation < 1


def test_what_the_criticism_callback_refuses(on_the_cpu):
    def validate(*callbacks):
        return trainer(*callbacks).validate(FlowModule(), loader(normal(64, 2)), verbose=False)

    with pytest.raises(TypeError, match="no option 'kernel'"):
        CriticismCallback(kernel="aggregate")
    with pytest.raises(ValueError, match="sample="):
        validate(CriticismCallback(lambda _: Score(lambda x: -x - x.sign())))
    assert validate(
        CriticismCallback(lambda _: Score(torch.neg, sample=lambda _, n: torch.randn(n, 2)))
    )
    swap = LambdaCallback(on_validation_epoch_end=lambda _, m: next(m.parameters()).data.add_(1))
    callback = CriticismCallback(lambda module: module.flow)
    with pytest.raises(ValueError, match="before that callback"):
        validate(swap, callback)
    assert validate(callback, swap)


def test_rounded_rows_reach_the_tests_with_their_resolution(on_the_cpu):
    model = torch.distributions.Exponential(0.5)
    x = model.sample((200, 1)).floor()  # with zeros, where the mapped score is not finite
    grid = {"resolution": 1, "rounding": "down"}
    callbacks = KSDCallback(lambda _: model, **grid), CriticismCallback(lambda _: model, **grid)
    trainer(*callbacks).validate(FlowModule(), loader(x), verbose=False)
    same_result(callbacks[0].result, KSDTest(model, **grid)(x, rng=0))
    assert callbacks[1].result.to_dict() == monitor(model, x, **grid).to_dict()
    assert not any(callback.result.reject for callback in callbacks)


def test_the_callback_has_the_tests_default_kernel(on_the_cpu):
    covariance = torch.tensor([[1.0, 0.99], [0.99, 1.0]])
    model = torch.distributions.MultivariateNormal(torch.zeros(2), covariance)
    x = model.sample((100,))
    callback = KSDCallback(lambda _: model)
    trainer(callback).validate(FlowModule(), loader(x), verbose=False)
    same_result(callback.result, KSDTest(model)(x, rng=0), 1e-4)
