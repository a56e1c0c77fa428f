"""`criticize` on diffusion and flow-matching networks."""

import copy
import importlib.util
import math
import sys
import types

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from quick_reports import monitor
from support import keeps_level
from torch import nn

from torchksd import ReliabilityWarning, criticize
from torchksd._criticism.sources import source_for
from torchksd._criticism.sources.denoiser.residuals import ChannelGrid
from torchksd._data.reading import read_sample
from torchksd._predictors.base import Batches, Request
from torchksd._runtime.processes import Processes
from torchksd.families import Denoiser
from torchksd.families._denoiser import PREDICTIONS, read_schedule

FEW = (0.1, 0.3, 1.0)  # three levels keep a call short


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def by_row(values, like):
    return values.view(-1, *[1] * (like.ndim - 1))


def exact(noised, t, mean=0.0, spread=1.0):
    """The perfect network for normal data, on the "sigma" schedule."""
    t = by_row(t, noised)
    return t * (noised - mean) / (spread**2 + t**2)


def quick(network, x, times=FEW, sample=None, **options):
    model = Denoiser(network, schedule="sigma", times=times, sample=sample)
    return criticize(model, x, **{"rng": 0, "n_resamples": 199} | options)


def two_modes(path, prediction, rates=None):
    """The perfect network for ½N(−1, ¼) + ½N(1, ¼) in each cell, for any schedule."""

    def network(noised, t):
        alpha, sigma = (by_row(part, noised) for part in path(t))
        variance = alpha**2 / 4 + sigma**2
        noise = sigma * (noised - alpha * (alpha * noised / variance).tanh()) / variance
        data = (noised - sigma * noise) / alpha
        if prediction == "velocity":
            of_data, of_noise = (by_row(part, noised) for part in rates(t))
            return of_data * data + of_noise * noise
        outputs = {"noise": noise, "data": data, "score": -noise / sigma}
        return outputs.get(prediction, alpha * noise - sigma * data)

    return network


def two_mode_rows(*shape):
    return normal(*shape).sign() + normal(*shape, seed=1) / 2


def source_of(model, x):
    return source_for(Request(model=model, x=x, checks=("column",), seed=0, n_resamples=9))


def finding_of(report):
    finding = report.findings[0]
    assert finding.check == "denoising"
    assert finding.kind in ("denoising", "setup", "unclear")
    return finding


def test_one_model_has_the_same_residuals_in_every_prediction_and_schedule():
    ratios = torch.tensor([0.05, 0.4, 1.0, 6.0], dtype=torch.float64)
    one = torch.ones_like

    def circle(t):
        return t.cos(), t.sin()

    cases = [
        ("sigma", ratios, lambda t: (one(t), t), lambda t: (0 * t, one(t))),
        ("flow", 1 / (1 + ratios), lambda t: (t, 1 - t), lambda t: (one(t), -one(t))),
        (circle, ratios.atan(), circle, lambda t: (-t.sin(), t.cos())),
    ]
    x, found = two_mode_rows(20, 3).double(), []
    for schedule, times, path, rates in cases:
        for prediction in PREDICTIONS:
            network = two_modes(path, prediction, rates)
            model = Denoiser(network, schedule=schedule, prediction=prediction, times=times)
            noising = source_of(model, x).residuals.noising
            draws = [next(noising.draws(level, torch.arange(20))) for level in range(4)]
            found.append(torch.stack([part.noise - part.predicted for part in draws]))
    assert len(found) == 15 and found[0].std() > 0.5
    for other in found[1:]:
        torch.testing.assert_close(other, found[0])


@pytest.mark.libraries
@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("DDPMScheduler", {}),
        ("DDPMScheduler", {"beta_schedule": "squaredcos_cap_v2", "prediction_type": "sample"}),
        ("DDIMScheduler", {"rescale_betas_zero_snr": True, "prediction_type": "v_prediction"}),
        ("EulerDiscreteScheduler", {}),
        ("FlowMatchEulerDiscreteScheduler", {"shift": 3.0}),
    ],
)
def test_a_schedule_is_the_schedulers_own(name, options):
    scheduler = getattr(pytest.importorskip("diffusers"), name)(**options)
    fresh = copy.deepcopy(scheduler)
    scheduler.set_timesteps(7)
    before = scheduler.timesteps.clone()
    table = read_schedule(scheduler, None, torch.float32)
    assert len(table.times) >= 999 and torch.equal(scheduler.timesteps, before)
    x, noise = normal(1, 5), normal(1, 5, seed=1)
    for entry in (0, 400, len(table.times) - 1):
        own = copy.deepcopy(fresh)
        t = own.timesteps[(own.timesteps - table.times[entry]).abs().argmin()][None]
        if name.startswith("Flow"):
            noised, output = own.scale_noise(x, t, noise), noise - x
        else:
            noised = own.scale_model_input(own.add_noise(x, noise, t), t[0])
            is_v = table.prediction == "v"
            output = own.get_velocity(x, noise, t) if is_v else x if options else noise
        ours = table.alpha[entry] * x + table.sigma[entry] * noise
        torch.testing.assert_close(ours, noised, atol=1e-4, rtol=0)
        of_noised, of_output = (part[entry] for part in table.to_noise(table.prediction))
        torch.testing.assert_close(of_noised * ours + of_output * output, noise, atol=1e-3, rtol=0)


@pytest.mark.libraries
def test_flow_is_torchcfms_path_and_its_networks_need_no_glue(monkeypatch):
    if importlib.util.find_spec("ot") is None:  # it is imported, but only used for couplings
        monkeypatch.setitem(sys.modules, "ot", types.ModuleType("ot"))
    torchcfm = pytest.importorskip("torchcfm")
    from torchcfm.models import MLP
    from torchcfm.models.unet import UNetModel

    table = read_schedule("flow", [0.2, 0.5, 0.9], torch.float64)
    x, noise = normal(3, 2).double(), normal(3, 2, seed=1).double()
    matcher = torchcfm.ConditionalFlowMatcher(0.0)
    _, noised, velocity = matcher.sample_location_and_conditional_flow(noise, x, table.times)
    of_noised, of_output = (part[:, None] for part in table.to_noise("velocity"))
    torch.testing.assert_close(of_noised * noised + of_output * velocity, noise)
    unet = UNetModel((1, 4, 4), 32, 1, channel_mult=(1,))
    for network, rows in (MLP(2, time_varying=True), normal(40, 2)), (unet, normal(16, 1, 4, 4)):
        model = Denoiser(network, schedule="flow", times=[0.1, 0.15, 0.2])
        assert criticize(model, rows, rng=0).reject


@pytest.mark.libraries
def test_a_diffusers_unet_with_labels_and_a_learned_variance_needs_no_glue():
    diffusers = pytest.importorskip("diffusers")
    unet = diffusers.UNet2DModel(
        in_channels=1,
        out_channels=2,
        layers_per_block=1,
        block_out_channels=(8,),
        down_block_types=("DownBlock2D",),
        up_block_types=("UpBlock2D",),
        norm_num_groups=4,
        num_class_embeds=3,
    )
    scheduler = diffusers.DDPMScheduler(variance_type="learned_range")
    model = Denoiser(unet, schedule=scheduler, times=[50, 300, 800])
    report = criticize(model, normal(18, 1, 4, 4), context=torch.arange(18) % 3, rng=0)
    assert finding_of(report) and unet.training
    with pytest.raises(ValueError, match="sigma"):
        Denoiser(unet, schedule=diffusers.EDMEulerScheduler())


@pytest.mark.simulation
def test_a_perfect_network_holds_the_level_and_a_wrong_one_fails():
    def rejections(spread, runs):
        return sum(quick(exact, spread * normal(100, 4, seed=s), rng=s).reject for s in range(runs))

    assert rejections(1.0, 40) <= 6  # with chance 0.997
    assert rejections(1.25, 5) == 5


@pytest.mark.simulation
def test_sharp_modes_do_not_reject_a_perfect_network():
    def of_two_points(noised, t):
        return (noised - (noised / t[:, None] ** 2).tanh()) / t[:, None]

    def rejects(seed):
        x = normal(100, 1, seed=seed).sign()
        return quick(of_two_points, x, (0.2, 0.25, 0.3), rng=seed).reject

    assert keeps_level(rejects)


def test_excess_loss_is_the_closed_form_for_a_shifted_mean():
    # ε̂ is off by t·0.5 / (1 + t²) in each of two columns; its square is integrated over log t.
    true = 2 * 0.5**2 * (1 / (1 + 0.1**2) - 1 / (1 + 3.0**2)) / 2
    report = quick(exact, 0.5 + normal(4000, 2), (0.1, 3.0))
    assert abs(report.excess_loss - true) < 3 * report.excess_loss_error < 0.25 * true


def test_the_finding_gives_the_times_and_the_column_of_a_bias():
    def network(noised, t):
        is_wrong = ((t > 0.5) & (t < 1.0))[:, None] & (torch.arange(4) == 2)
        return exact(noised, t) + 0.5 * is_wrong

    x = normal(500, 4)
    report = quick(network, x, (0.05, 3.0))
    finding = finding_of(report)
    low, high = finding.where["t"]
    assert 0.4 < low < high < 1.2 and finding.columns == ("x2",)
    assert finding.observed == pytest.approx(float(x[:, 2].mean()), abs=1e-5)
    assert -0.5 < finding.expected - finding.observed < -0.2
    assert report.plot().axes


@pytest.mark.parametrize("part", ["channel 1", "fine", "coarse", "top left"])
def test_the_finding_names_the_part_of_an_image(part):
    def blurred(images, size):
        pooled = nn.functional.avg_pool2d(images, size)
        return nn.functional.interpolate(pooled, scale_factor=size)

    def network(noised, t):
        noise = exact(noised, t)
        corner = torch.arange(12) < 4
        wrong = {
            "channel 1": noise * (torch.arange(3) == 1)[:, None, None],
            "fine": noise - blurred(noise, 2),
            "coarse": blurred(noise, 4),
            "top left": noise * (corner[:, None] & corner),
        }
        return noise - 0.25 * wrong[part]

    finding = finding_of(quick(network, normal(100, 3, 12, 12)))
    assert part in finding.text and finding.expected == 1
    assert finding.observed == pytest.approx(1 / 0.75, abs=0.08)


def test_a_label_that_the_network_gets_wrong_is_named():
    labels = torch.arange(400) % 5
    means = normal(5, 2, seed=3)

    def network(noised, t, c):
        return exact(noised, t, means[c])

    x = means[labels] + normal(400, 2)
    assert not quick(network, x, context=labels).reject
    x[labels == 3, 1] += 1
    finding = finding_of(quick(network, x, context=labels))
    assert finding.columns == ("x1",) and set(labels[list(finding.rows)].tolist()) == {3}


def test_the_wrong_prediction_and_another_scale_are_named():
    def circle(t):
        return t.cos(), t.sin()

    x, passes = two_mode_rows(200, 4), []

    def finding(returns, prediction, rows, damage=1.0):
        def network(noised, t):
            passes[-1] += len(noised)
            return damage * two_modes(circle, returns)(noised, t)

        passes.append(0)
        model = Denoiser(network, schedule=circle, times=(0.01, 1.56), prediction=prediction)
        return finding_of(criticize(model, rows, rng=0, n_resamples=99))

    for returns, declared in ("v", "noise"), ("noise", "data"):
        found = finding(returns, declared, x)
        assert found.kind == "setup" and f"prediction={returns!r}" in found.text
    assert finding("noise", "noise", (x + 1) / 4).remedy.keys() == {"multiply", "add"}
    for damage in (0.0, 0.9):
        assert finding("noise", "noise", x, damage).kind != "setup"
    assert max(passes) <= 64 * len(x)


def test_a_schedule_that_ends_early_gets_a_note():
    def has_note(last):
        report = quick(exact, normal(30, 2), (0.1, 1.0, last))
        return any("pure noise" in note for note in report.notes)

    assert has_note(2.0) and not has_note(80.0)


def test_the_report_tells_the_sampler_from_the_network():
    def notes(spread_of_rows, spread_of_draws):
        x = spread_of_rows * normal(300, 2)
        report = quick(exact, x, sample=lambda _, n: spread_of_draws * torch.randn(n, 2))
        assert "column" in report.pvalues and "stein" not in report.skipped
        return " ".join(report.notes)

    assert "fault" not in notes(1.0, 1.0)
    assert "sampler is" in notes(1.0, 0.6)
    assert "network is at fault" in notes(1.5, 1.0)


@pytest.mark.simulation
def test_groups_share_their_signs():
    groups = torch.arange(300) // 10
    samples = [normal(30, 2, seed=s)[groups] for s in range(12)]
    with pytest.warns(ReliabilityWarning):
        reports = [quick(exact, x) for x in samples[:3]]
    assert all(report.reject and "repeated rows" in report._advised for report in reports)
    assert sum(quick(exact, x, groups=groups).reject for x in samples) <= 3  # with chance 0.998
    assert quick(exact, 2 + samples[0], groups=groups).reject


def test_the_network_runs_in_batches_in_its_own_dtype_and_is_left_as_it_was():
    class Wide(nn.Module):
        def __init__(self):
            super().__init__()
            self.layers = nn.Sequential(nn.Linear(2, 512), nn.Dropout(), nn.Linear(512, 2))

        def forward(self, noised, t):
            assert t.dtype == noised.dtype == torch.bfloat16 and not torch.is_grad_enabled()
            sizes.append(len(noised))
            return self.layers(noised.mul_(2))

    network, x, sizes = Wide().bfloat16(), normal(100, 2).double(), []
    state = torch.get_rng_state()
    small = quick(network, x, max_memory="256KiB")
    assert max(sizes) * 512 * 2 <= 2**18 / 8
    assert small.excess_loss == pytest.approx(quick(network, x).excess_loss, rel=1e-2)
    assert network.training and torch.equal(torch.get_rng_state(), state)


def test_a_float32_network_inside_a_function_takes_float64_rows():
    layer = nn.Linear(2, 2)
    assert quick(lambda noised, t: layer(noised), normal(50, 2).double().numpy()).reject


def test_a_network_that_is_compiled_as_one_graph_gives_the_same_excess():
    def excess(network):
        model = Denoiser(network, lambda net, x_t, t: net(x_t), schedule="sigma", times=[0.3])
        return criticize(model, normal(50, 2), rng=0, n_resamples=19).excess_loss

    layer = nn.Linear(2, 2)
    assert excess(torch.compile(layer, backend="eager", fullgraph=True)) == excess(layer) > 0


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.lists(st.integers(1, 13), min_size=0, max_size=3))
def test_a_layouts_parts_add_up_and_its_coarse_version_is_orthonormal(event):
    layout, d = ChannelGrid(read_sample(normal(2, *event))), math.prod(event)
    projection = layout.coarse(torch.eye(d))
    torch.testing.assert_close(projection.T @ projection, torch.eye(projection.shape[1]))
    for partition in layout.partitions:
        assert (layout.total(torch.eye(d), partition).sum(1) == 1).all()


@pytest.mark.parametrize(
    ("network", "options", "cause"),
    [
        (lambda x, t: x[:, :1], {}, "shape"),
        (lambda x, t: x * math.nan, {}, "NaN"),
        (exact, {"fit": True}, "fit="),
        (exact, {"mask": torch.ones(20, 2, dtype=torch.bool)}, "mask="),
        (exact, {"resolution": 0.1}, "resolution="),
        (exact, {"features": {"sum": lambda x: x.sum(1)}}, "sample="),
        (exact, {"groups": torch.arange(20) % 3}, "groups"),
    ],
)
def test_what_cannot_work_is_refused(network, options, cause):
    with pytest.raises(ValueError, match=cause):
        quick(network, normal(20, 2), **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"schedule": lambda t: (1.0, t.sin()), "times": (0.1, 3.0)}, "monotone"),
        ({"schedule": lambda t: (1.0, t)}, "times="),
        ({"schedule": lambda t: (1.0, t), "times": FEW}, "prediction="),
        ({"schedule": "flow", "times": (0.0, 2.0)}, "negative"),
        ({"schedule": "flow", "prediction": "epsilon"}, "'noise'"),
    ],
)
def test_a_bad_schedule_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        Denoiser(exact, **options)


def monitor_on_a_rank(rank, folder):
    store = f"file://{folder}/store"
    torch.distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=2)
    processes, found = Processes(torch.distributed.group.WORLD), []
    for shards in (slice(0, 150), slice(150, 400)), (slice(0, 400), slice(0, 0)):
        own, labels = (0.5 + normal(400, 2))[shards[rank]], torch.arange(400)[shards[rank]]
        seen = set()

        def network(noised, t, c, seen=seen):
            seen.update(c.tolist())
            return exact(noised, t)

        batches = Batches(zip(own.split(64), labels.split(64), strict=True) if len(own) else [])
        model = Denoiser(network, schedule="sigma", times=FEW)
        report = monitor(model, batches, processes=processes)
        assert seen == set(labels.tolist()) and report.n_samples == 400
        found.append((report.excess_loss, report.excess_loss_error))
    torch.save(found, f"{folder}/{rank}.pt")
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_each_process_runs_the_network_on_its_own_rows(tmp_path):
    torch.multiprocessing.spawn(monitor_on_a_rank, (tmp_path,), nprocs=2)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    alone = quick(exact, 0.5 + normal(400, 2)).excess_loss
    assert first == second
    assert all(abs(value - alone) < error < alone / 2 for value, error in first)


@pytest.mark.libraries
@pytest.mark.filterwarnings("ignore:::lightning")
def test_the_callback_logs_the_excess_with_the_same_noise_at_each_epoch():
    lightning = pytest.importorskip("lightning.pytorch")
    from torchksd.integrations import CriticismCallback

    class Module(lightning.LightningModule):
        def validation_step(self, batch, index):
            pass

    x = 0.5 + normal(200, 2)
    callback = CriticismCallback(lambda _: Denoiser(exact, schedule="sigma", times=FEW))
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = lightning.Trainer(accelerator="cpu", callbacks=[callback], **quiet)
    loader = torch.utils.data.DataLoader(x, batch_size=64)
    first, second = (trainer.validate(Module(), loader, verbose=False)[0] for _ in range(2))
    assert first["val/excess_loss"] == second["val/excess_loss"] > 0.1


def test_a_place_is_named_with_all_that_are_as_bad():
    def network(noised, t):
        return exact(noised, t) + 0.3 * ((torch.arange(9) // 3) == 1)  # in the middle columns

    text = finding_of(quick(network, normal(300, 1, 9, 9))).text
    assert "the top, the centre and the bottom" in text


def test_levels_in_the_data_are_named_as_the_cause():
    x = (normal(400, 6) / 0.5).round() * 0.5

    def network(noised, t):  # it has learned levels, but those of a grid half a step away
        return exact(noised, t) + (t < 0.2)[:, None] * torch.sin(4 * math.pi * noised) * -1

    faults = quick(network, x, (0.02, 3.0)).faults
    assert f"only {len(x.unique())} values" in faults[0].text and faults[0].where["t"][1] < 0.5


def test_pixels_that_were_not_scaled_are_told_as_such_and_not_as_levels():
    x = (127.5 + 50 * normal(200, 1, 6, 6)).clamp(0, 255).round()
    (fault,) = quick(exact, x, (0.002, 80.0)).faults
    assert fault.kind == "setup" and fault.remedy["multiply"] == pytest.approx(1 / 50, rel=0.2)
