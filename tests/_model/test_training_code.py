"""Models as they are in training code: compiled, shared by threads, with fused kernels."""

import copy
import gc
import importlib
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
import torch.distributions as D
import zuko
from hypothesis import given
from hypothesis import strategies as st
from support import close, normal, same_result, tiny
from torch import nn
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils.checkpoint import checkpoint

from torchksd import CompositeKSDTest, KSDTest, criticize, ksd
from torchksd._runtime.modules import eagerly
from torchksd._runtime.processes import Processes
from torchksd._runtime.tensors import median, running_sum
from torchksd.families import Energy, Gaussian, GaussianMixture, LogDensity, Score
from torchksd.kernels import GaussianKernel


class Net(nn.Module):
    def __init__(self, width=8):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1))

    def forward(self, x):
        return 0.1 * self.layers(x)[:, 0] + x.square().sum(1) / 2


def run(model, x, **arguments):
    return KSDTest(model, n_resamples=49)(x, rng=0, **arguments)


def loss_gradient(model, net, x):
    gradients = torch.autograd.grad(ksd(model, x), list(net.parameters()), materialize_grads=True)
    return torch.cat([gradient.flatten() for gradient in gradients])


@pytest.mark.slow
def test_a_compiled_model_gives_the_eager_result():
    net, x = Net(), normal(60, 2).float()
    compiled = torch.compile(net, backend="aot_eager")
    compiled(x).sum().backward()
    for model in (Energy(compiled), Energy(lambda rows: compiled(rows))):
        same_result(run(model, x), run(Energy(net), x))
        close(loss_gradient(model, net, x), loss_gradient(Energy(net), net, x))
    assert "Compiled" in type(compiled(x).grad_fn).__name__


def test_a_flow_inside_torchs_own_wrappers():
    flow, x = zuko.flows.MAF(2, transforms=1, hidden_features=(8,)), normal(60, 2).float()
    for wrapped in (
        torch.compile(flow, backend="eager"),
        torch.optim.swa_utils.AveragedModel(flow),
    ):
        same_result(run(wrapped, x), run(flow, x))
        same_result(run(LogDensity(wrapped), x), run(flow, x))


def test_threads_leave_the_model_intact_and_repeat_their_results():
    net, x = Net(512), normal(100, 2)
    parameters, stream = list(net.parameters()), torch.get_rng_state()
    noisy = Energy(net, sample=lambda _, n: torch.stack([torch.randn(2) for _ in range(n)]))

    def work(_):
        return run(Energy(net), x), noisy.sample(200, rng=1)

    expected, draws = work(None)
    with ThreadPoolExecutor(4) as pool:
        for result, found in pool.map(work, range(16)):
            same_result(result, expected)
            assert torch.equal(found, draws)
    assert all(now is before for now, before in zip(net.parameters(), parameters, strict=True))
    assert net.training and torch.equal(torch.get_rng_state(), stream)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("reentrant", [False, True])
def test_activation_checkpointing_is_told_to_stay_in_training(dtype, reentrant):
    def always(net, rows):
        return checkpoint(net, rows, use_reentrant=reentrant)

    net, x = Net(), normal(60, 2).to(dtype)
    with pytest.raises(ValueError, match=r"if self\.training"):
        run(Energy(net, always), x)
    in_training = Energy(net, lambda net, rows: always(net, rows) if net.training else net(rows))
    same_result(run(in_training, x), run(Energy(net), x))


class Attention(nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = nn.Linear(1, 4)
        self.layer = nn.TransformerEncoderLayer(4, 2, 4, activation="gelu", batch_first=True)

    def forward(self, x):
        return self.layer(self.embed(x[..., None]))[..., 0].sum(1)


class BareAttention(Attention):
    def forward(self, x):
        heads = self.embed(x[:, None, :, None])
        return nn.functional.scaled_dot_product_attention(heads, heads, heads).sum((1, 2, 3))


class Distances(nn.Module):
    def __init__(self, centers=3, p=2.0):
        super().__init__()
        self.centers = nn.Parameter(torch.randn(centers, 2))
        self.p = p

    def forward(self, x):
        return -(-torch.cdist(x, self.centers, p=self.p).square()).logsumexp(1)


class Recurrent(nn.Module):
    def __init__(self, kind):
        super().__init__()
        self.rnn = kind(1, 3, batch_first=True)

    def forward(self, x):
        return self.rnn(x[..., None])[0].square().sum((1, 2))


FUSED = {
    "transformer": Attention,
    "attention": BareAttention,
    "cdist": Distances,
    "cdist of many": lambda: Distances(30),
    "cdist in another norm": lambda: Distances(30, 3.0),
    "lstm": lambda: Recurrent(nn.LSTM),
    "gru": lambda: Recurrent(nn.GRU),
}


@pytest.mark.parametrize("name", FUSED)
def test_second_derivatives_through_fused_operations(name):
    net, x = FUSED[name]().double(), normal(20, 2)
    direction = torch.randn_like(nn.utils.parameters_to_vector(net.parameters()))

    def loss_at(step):
        moved = copy.deepcopy(net)
        start = nn.utils.parameters_to_vector(net.parameters()).detach()
        nn.utils.vector_to_parameters(start + step * direction, moved.parameters())
        return ksd(Energy(moved), x).detach()

    expected = (loss_at(1e-6) - loss_at(-1e-6)) / 2e-6
    close(loss_gradient(Energy(net), net, x) @ direction, expected, 1e-5)
    close(loss_gradient(Energy(net.float()), net, x.float()).double() @ direction, expected, 1e-2)


class Spy(TorchFunctionMode):
    def __init__(self, see):
        super().__init__()
        self.see = see

    def __torch_function__(self, func, types, args=(), kwargs=None):
        self.see(func, args, kwargs or {})
        return func(*args, **(kwargs or {}))


def test_recurrent_layers_run_without_cudnn():
    """On a GPU, cuDNN has no backward pass for them in eval mode."""
    enabled = []
    with Spy(lambda func, *_: func is torch.lstm and enabled.append(torch.backends.cudnn.enabled)):
        ksd(Energy(Recurrent(nn.LSTM)), normal(20, 2))
    assert set(enabled) == {False}
    assert torch.backends.cudnn.enabled


def test_the_finite_differences_are_taken_without_tf32():
    """TF32 keeps 10 bits, fewer than the differences need. This model rounds as it would."""

    def energy(x):
        matmul = torch.backends.cuda.matmul
        new_api = hasattr(torch.backends, "fp32_precision")
        value = 100 + x.square().sum(1) / 2
        reduced = matmul.fp32_precision == "tf32" if new_api else matmul.allow_tf32
        return value + (value.half() - value).detach() if reduced else value

    x = normal(60, 2).float()
    torch.set_float32_matmul_precision("high")
    try:
        result = run(Energy(energy), x)
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")
    same_result(result, run(Gaussian(2), x), 1e-4)


def test_the_v_form_is_a_loss_with_a_floor():
    """On a fixed batch, scores that are huge at two rows make the U form as low as one likes."""
    x = normal(20, 1)
    model = Score(lambda rows: 1e6 * ((rows == x[0]).double() - (rows == x[1]).double()))
    assert ksd(model, x) < -1e6
    assert ksd(model, x, statistic="v") > 0


class Nondeterministic(TorchDispatchMode):
    """Turns deterministic mode on, and lists the operations that would then raise on CUDA."""

    def __enter__(self):
        self.found = set()
        torch.use_deterministic_algorithms(True)
        return super().__enter__()

    def __exit__(self, *error):
        torch.use_deterministic_algorithms(False)
        return super().__exit__(*error)

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        name = func.overloadpacket.__name__.rstrip("_")
        if (
            name in ("kthvalue", "histc")
            or (name in ("median", "nanmedian") and len(args) > 1)
            or (name == "cumsum" and args[0].is_floating_point())
            or (name == "bincount" and len(args) > 1 and args[1] is not None)
        ):
            self.found.add(name)
        return func(*args, **(kwargs or {}))


@tiny
def test_nothing_would_raise_in_deterministic_mode():
    x, context = normal(80, 2), normal(80, 2, seed=1)
    shifted = LogDensity(lambda c: D.Normal(2 * c, 1.0))
    with Nondeterministic() as mode:
        run(Energy(Net()), x)
        KSDTest(Gaussian(2), GaussianKernel("median"), chains=True)(x.reshape(2, 40, 2))
        KSDTest(Gaussian(2), resolution=0.5)((2 * x).round() / 2)
        CompositeKSDTest(GaussianMixture(2, 2), n_resamples=9)(x + 8 * context[:, :1].sign())
        assert criticize(Energy(Net()), 2 * x, n_resamples=199).findings
        assert criticize(shifted, x, context=context, n_resamples=199).findings
        close(running_sum(x), x.cpu().numpy().cumsum(0))
        close(running_sum(x, 1), x.cpu().numpy().cumsum(1))
        assert mode.found == set()
        x.median(0), x.cumsum(0)
        assert mode.found == {"median", "cumsum"}


def test_collectives_run_on_the_datas_gpu(monkeypatch):
    """NCCL sends objects through the current GPU, which is GPU 0 unless the user has set it."""
    current, used = ["cuda:0"], []

    @contextmanager
    def on(device):
        current.append(str(device))
        yield
        current.pop()

    def gather(messages, message, group):
        used.append(current[-1])
        messages[:] = [message]

    monkeypatch.setattr(torch.cuda, "device", on)
    monkeypatch.setattr(torch.distributed, "all_gather_object", gather)
    ranks = Processes()
    ranks.group = "a group of one"
    assert ranks.gather(lambda: 7, torch.device("cuda:1")) == [7]
    assert set(used) == {"cuda:1"}


@given(st.lists(st.lists(st.floats(width=32), min_size=2, max_size=2), min_size=1, max_size=6))
def test_the_deterministic_median_is_torchs(values):
    table = torch.tensor(values)
    for dim in (0, -1):
        torch.testing.assert_close(median(table, dim), table.median(dim).values, equal_nan=True)


@tiny
def test_one_mean_a_row_is_taken_as_it_is_or_as_a_context():
    means = 3 * normal(80, seed=1)
    y = means + normal(80)
    assert not run(D.Normal(means, 1.0), y).reject
    assert run(D.Normal(means, 1.0), y + 1).reject
    model = LogDensity(lambda mean: D.Normal(mean, 1.0))
    assert not run(model, y, context=means).reject
    assert run(model, y + 1, context=means).reject


@pytest.mark.parametrize("wrapper", [LogDensity, Energy, Score])
def test_a_tuple_is_told_to_use_fn(wrapper):
    def pair(x):
        return -x if wrapper is Score else x.square().sum(1) / (2 if wrapper is Energy else -2), x

    x = normal(60, 2)
    with pytest.raises((TypeError, ValueError), match=r"fn=lambda module, x: module\(x\)\[0\]"):
        run(wrapper(pair), x)
    same_result(run(wrapper(pair, fn=lambda module, x: module(x)[0]), x), run(Gaussian(2), x))


def test_a_row_vector_of_log_densities():
    x = normal(60, 2)
    same_result(run(Energy(lambda x: x.square().sum(1)[None] / 2), x), run(Gaussian(2), x))


def test_a_saved_result_opens_as_the_docs_say(tmp_path):
    result = CompositeKSDTest(Gaussian(2), n_resamples=49)(normal(60, 2), rng=0)
    torch.save(result.to_dict(), tmp_path / "numbers.pt")
    assert torch.load(tmp_path / "numbers.pt", weights_only=True)["pvalue"] == result.pvalue
    torch.save(result, tmp_path / "result.pt")
    same_result(torch.load(tmp_path / "result.pt", weights_only=False), result)


@pytest.mark.skipif(sys.version_info >= (3, 12), reason="None has no count of references")
def test_many_calls_take_no_references_from_none():
    importlib.import_module("torch._dynamo")  # as making an optimizer does
    gc.collect()
    before = sys.getrefcount(None)
    for _ in range(1000):
        eagerly(int)
    assert sys.getrefcount(None) > before - 500
