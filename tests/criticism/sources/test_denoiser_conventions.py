"""diffusers' schedulers and networks as users hold them, and rows with rare values."""

import pytest
import torch
from support import keeps_level

from torchksd import ReliabilityWarning, criticize
from torchksd.families import Denoiser
from torchksd.families._denoiser import read_schedule


@pytest.fixture(scope="module")
def diffusers():
    return pytest.importorskip("diffusers")


@pytest.mark.libraries
@pytest.mark.parametrize("name", ["EulerDiscrete", "DPMSolverMultistep", "UniPCMultistep"])
def test_zero_terminal_snr_is_the_schedule_of_training(diffusers, name):
    options = {"rescale_betas_zero_snr": True, "prediction_type": "v_prediction"}
    scheduler = getattr(diffusers, f"{name}Scheduler")(**options)
    before = scheduler.alphas_cumprod.clone()
    table = read_schedule(scheduler, None, torch.float32)
    kept = diffusers.DDPMScheduler(**options).alphas_cumprod
    torch.testing.assert_close(table.alpha.square().float(), kept[:-1], atol=0, rtol=1e-5)
    assert table.last_signal == 0 and torch.equal(scheduler.alphas_cumprod, before)


@pytest.mark.libraries
@pytest.mark.parametrize("declared", ["sample", "epsilon", "flow_prediction"])
def test_flow_sigmas_keep_the_declared_prediction(diffusers, declared):
    scheduler = diffusers.DPMSolverMultistepScheduler(
        use_flow_sigmas=True, prediction_type=declared
    )
    scheduler.set_timesteps(5)
    scheduler._step_index = 2
    table = read_schedule(scheduler, 1000 * scheduler.sigmas[2:3], torch.float32)
    noised, output = torch.randn(2, 1, 4)
    of_noised, of_output = table.to_noise(table.prediction)
    data = (noised - table.sigma * (of_noised * noised + of_output * output)) / table.alpha
    torch.testing.assert_close(data.float(), scheduler.convert_model_output(output, sample=noised))


@pytest.mark.libraries
def test_eulers_own_timesteps_have_its_own_sigmas(diffusers):
    scheduler = diffusers.EulerDiscreteScheduler()
    scheduler.set_timesteps(20)
    table = read_schedule(scheduler, scheduler.timesteps, torch.float32)
    assert torch.equal(table.times.flip(0), scheduler.timesteps.cpu())
    ratios = (table.sigma / table.alpha).flip(0).float()
    torch.testing.assert_close(ratios, scheduler.sigmas[:-1], atol=0, rtol=1e-3)


@pytest.mark.libraries
def test_pixarts_variance_channels_are_left_out(diffusers):
    network = diffusers.PixArtTransformer2DModel(
        num_attention_heads=2,
        attention_head_dim=4,
        in_channels=1,
        out_channels=2,
        num_layers=1,
        cross_attention_dim=8,
        sample_size=4,
    )
    x, text = torch.randn(10, 1, 4, 4), torch.randn(10, 2, 8)

    def excess(fn):
        model = Denoiser(network, fn, schedule=diffusers.DDPMScheduler(), times=[300])
        return criticize(model, x, context=text, rng=0, n_resamples=19).excess_loss

    assert excess(None) == excess(lambda net, x_t, t, c: net(x_t, c, t).sample[:, :1])


@pytest.mark.libraries
def test_wan_runs_in_the_dtype_of_most_of_its_weights(diffusers):
    sizes = {"num_attention_heads": 2, "attention_head_dim": 12, "ffn_dim": 64, "num_layers": 2}
    network = diffusers.WanTransformer3DModel(
        **sizes, in_channels=1, out_channels=1, text_dim=4, freq_dim=8
    ).bfloat16()
    for name, weight in network.named_parameters():
        if any(kept in name for kept in network._keep_in_fp32_modules):
            weight.data = weight.data.float()
    assert next(network.parameters()).dtype == torch.float32
    x, text = torch.randn(10, 1, 1, 4, 4), torch.randn(10, 2, 4)

    def excess(fn):
        scheduler = diffusers.FlowMatchEulerDiscreteScheduler()
        model = Denoiser(network, fn, schedule=scheduler, times=[500.0])
        return criticize(model, x, context=text, rng=0, n_resamples=19).excess_loss

    assert excess(None) == excess(lambda net, x_t, t, c: net(x_t.bfloat16(), t, c.bfloat16()))


@pytest.mark.simulation
@pytest.mark.filterwarnings("ignore:All but")
def test_rare_values_do_not_reject_a_perfect_network():
    def exact(noised, t):
        log_odds = torch.tensor(0.005).logit() + (noised - 0.5) / t[:, None] ** 2
        return (noised - log_odds.sigmoid()) / t[:, None]

    def report(share, seed):
        model = Denoiser(exact, schedule="sigma", times=[0.1, 0.15, 0.2, 0.3])
        x = (torch.rand(500, 3) < share).float()
        return criticize(model, x, rng=seed, n_resamples=99)

    assert keeps_level(lambda seed: report(0.005, seed).reject)
    assert all(report(0.05, seed).reject for seed in range(2))
    with pytest.warns(ReliabilityWarning):
        assert "rare values" in report(0.0, 0)._advised


@pytest.mark.libraries
def test_a_network_that_takes_times_from_0_to_1_is_named(diffusers):
    def exact(noised, t):  # the velocity for N(1, ¼)
        t = t[:, None]
        gap = (noised - (1 - t)) / ((1 - t) ** 2 / 4 + t**2)
        return t * gap - (1 + (1 - t) * gap / 4)

    def faults(network, fn=None):
        model = Denoiser(network, fn, schedule=diffusers.FlowMatchEulerDiscreteScheduler())
        return criticize(model, x, rng=0, n_resamples=199, alpha=0.01).faults

    x = 1 + torch.randn(200, 3) / 2
    assert [fault.remedy for fault in faults(exact)] == [{"time_scale": 0.001}]
    assert not faults(exact, lambda net, x_t, t: net(x_t, 0.001 * t))
    assert "time_scale" not in faults(lambda x_t, t: 0.7 * exact(x_t, t / 1000))[0].remedy
