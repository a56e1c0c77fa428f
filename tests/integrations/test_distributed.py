"""Two gloo ranks on loopback. One pair runs every case, and the tests read its reports."""

import copy
import datetime
import os
import re
import warnings
from operator import attrgetter, itemgetter

import pytest
import torch
import torch.distributed as dist
from models import Regression
from quick_reports import monitor
from support import ROOT, SCHEMES, Location, close, fit_location, normal, same_result

from torchksd import CompositeKSDTest, KSDTest, Monitor, ksd
from torchksd.families import Autoregressive, Denoiser, Energy, Gaussian
from torchksd.integrations import CriticismCallback, KSDCallback, KSDMetric
from torchksd.kernels import RandomFeatures

pytestmark = pytest.mark.libraries  # the ranks train under Lightning
N = 70
TESTS = {
    **{
        name: lambda name=name, **o: CompositeKSDTest(Gaussian(2), bootstrap=name, **o)
        for name in SCHEMES
    },
    "fixed": lambda **o: KSDTest(Location(2), "aggregate", **o),
    "features": lambda **o: CompositeKSDTest(Gaussian(2), kernel=RandomFeatures(), **o),
    "function": lambda **o: CompositeKSDTest(Location(2), fit_location, **o),
}
CUTS = (23, 0, N)
FSDP_RUNS_ON_THE_CPU = hasattr(torch.cpu.Stream, "record_event")


def data():
    return normal(N, 2).cpu()


def regression():
    torch.manual_seed(0)
    return Regression(1).cpu()


def message_of(run):
    try:
        run()
    except Exception as error:
        return f"{type(error).__name__}: {error}"


def network():
    torch.manual_seed(0)
    layers = torch.nn.Linear(2, 8), torch.nn.Tanh(), torch.nn.Linear(8, 1)
    return torch.nn.Sequential(*layers).cpu().double()


def gradients(module):
    parts = [torch.zeros_like(p) if p.grad is None else p.grad for p in module.parameters()]
    return torch.cat([part.flatten() for part in parts])


def losses_under_ddp(shard):
    """The last bias has no effect on the score, which DDP's own reducer would wait for."""
    found = {}
    for name, inner, wrap in [("bare", regression(), None), ("wrapped", network(), Energy)]:
        ddp = torch.nn.parallel.DistributedDataParallel(inner)
        for _ in range(2):
            ddp.zero_grad()
            loss_of(ddp if wrap is None else wrap(ddp), shard, name).backward()
        found[name] = gradients(ddp)
    ddp.zero_grad()
    (ddp(shard).square().mean() + ksd(Energy(ddp), shard)).backward()
    return found | {"with another loss": gradients(ddp)}


def loss_of(model, shard, name):
    return ksd(model, shard[:, 0], context=shard[:, 1]) if name == "bare" else ksd(model, shard)


def under_fsdp():
    from torch.distributed.checkpoint.state_dict import StateDictOptions, get_model_state_dict
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    model, x = network(), data()
    unsharded = copy.deepcopy(model)
    fully_shard(model, mesh=init_device_mesh("cpu", (2,)))
    message = message_of(lambda: KSDTest(Energy(model))(x))
    options = StateDictOptions(full_state_dict=True)
    unsharded.load_state_dict(get_model_state_dict(model, options=options))
    return message, model(x).detach(), ksd(Energy(unsharded), x).detach()


def the_manuals_example(shard):
    page = (ROOT / "docs" / "training.md").read_text(encoding="utf-8")
    names = {"model": Gaussian(2), "shard": shard}
    exec(re.search(r"```py\n(.*?)```", page, re.S)[1], names)
    return names["result"]


WATCHED = {
    "density": lambda net: net,
    "denoiser": lambda net: Denoiser(
        net, lambda net, x, t: (x - net.loc) * (t / (1 + t**2))[:, None], schedule="sigma"
    ),
    "sequences": lambda net: Autoregressive(
        net, lambda net, x: torch.distributions.Normal(net.loc.expand_as(x), 1.0)
    ),
}


def looks_at(kind, x, wrap=lambda net: net, **options):
    """Through a best look and a divergence to a stall."""
    net = Location(2).cpu()
    weights = 1 + x[:, 0].abs() if kind == "density" else None
    watch = Monitor(x, weights=weights, patience=3, **options)
    model = WATCHED[kind](wrap(net) if kind == "density" else net)
    with warnings.catch_warnings(action="ignore"):
        for loc in (2.0, 0.0, torch.nan, 1e30 if kind == "denoiser" else 3.0, 1.0):
            net.loc.data.fill_(loc)
            watch(model)
    watch.restore(model)
    return watch.history, watch.stalled, net.loc.tolist()


def worker(rank, folder, callbacks):
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from test_integrations import FlowModule, loader, trainer

    os.environ.update(GLOO_SOCKET_IFNAME="lo", LOCAL_RANK=str(rank), MASTER_ADDR="127.0.0.1")
    torch.set_num_threads(1)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, 2, rank)
    x, report, options = data(), {}, {"n_resamples": 61, "process_group": dist.group.WORLD}
    for cut in CUTS:
        shard = x[cut:] if rank else x[:cut]
        for name, build in TESTS.items():
            report[name, cut] = build(**options)(shard, rng=5 + rank)
        metric = KSDMetric(Gaussian(2))
        for batch in shard.split(20) if len(shard) else ():
            metric.update(batch)
        report["metric", cut] = metric.compute()["pvalue"].item()
    shard = x[23:] if rank else x[:23]
    report["context"] = CompositeKSDTest(regression(), **options)(
        shard[:, 0], context=shard[:, 1], rng=5
    )
    test = TESTS["recentered"](**options)
    faults = {
        "nan": lambda: test(shard * (torch.nan if rank else 1)),
        "text": lambda: test([["a", "b"]] if rank else shard),
        "shape": lambda: test(shard[:, : 1 + rank]),
        "indices": lambda: test(shard, indices=[[0]] if rank else None),
        "model": lambda: KSDTest(Gaussian(2 + rank), **options)(shard),
        "different": lambda: CompositeKSDTest(Gaussian(2, mean=float(rank)), **options)(shard),
    }
    report["faults"] = {name: message_of(run) for name, run in faults.items()}

    for kind in WATCHED:
        ddp = torch.nn.parallel.DistributedDataParallel
        report["monitor", kind] = looks_at(kind, shard, ddp, process_group=dist.group.WORLD)
    report["faults"]["monitor"] = message_of(
        lambda: Monitor(shard * (torch.nan if rank else 1), process_group=dist.group.WORLD)(
            Gaussian(2)
        )
    )
    for name, given in ("own", {"sync_on_compute": False}), ("step", {"dist_sync_on_step": True}):
        metric = KSDMetric(Gaussian(2), **given)
        report["metric", name] = metric(shard)["pvalue"].item(), metric.compute()["pvalue"].item()
    report["ddp"] = losses_under_ddp(shard)
    report["fsdp"] = under_fsdp() if FSDP_RUNS_ON_THE_CPU else None
    report["manual"] = the_manuals_example(shard)

    torch.manual_seed(0)
    module = FlowModule()
    runner = trainer(*callbacks, strategy="ddp", devices=2, plugins=[LightningEnvironment()])
    runner.fit(module, loader(normal(64, 2, seed=1)), loader(x))
    report["lightning"] = runner.callback_metrics["val/ksd_statistic"].item(), module.flow
    report["separation"] = runner.callback_metrics["val/separation"].item()
    x[1] = torch.nan
    report["faults"]["lightning"] = message_of(
        lambda: runner.validate(module, loader(x), verbose=False)
    )
    torch.save(report, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    # Pickled on their way to the ranks, as by ddp_spawn.
    callbacks = [
        kind(attrgetter("flow"), itemgetter(0)) for kind in (KSDCallback, CriticismCallback)
    ]
    torch.multiprocessing.spawn(worker, (folder, callbacks), nprocs=2)
    return [torch.load(folder / f"{rank}.pt", weights_only=False) for rank in (0, 1)]


@pytest.mark.parametrize("name", TESTS)
def test_every_rank_gets_the_result_of_one_process(reports, name):
    expected = TESTS[name](n_resamples=61)(data(), rng=5)
    for report in reports:
        for cut in CUTS:
            same_result(report[name, cut], expected)


def test_context_is_gathered_too(reports):
    expected = CompositeKSDTest(regression(), n_resamples=61)(
        data()[:, 0], context=data()[:, 1], rng=5
    )
    same_result(reports[1]["context"], expected, 1e-6)


@pytest.mark.parametrize(
    ("fault", "start"),
    [
        ("nan", "ValueError.*NaN in row 0"),
        ("text", "TypeError.*text"),
        ("shape", "ValueError.*differ in shape"),
        ("indices", "ValueError.*indices"),
        ("model", "ValueError.*dimension 3"),
        ("different", "ValueError.*ranks disagree"),
        ("lightning", "ValueError.*NaN"),
        ("monitor", "ValueError.*NaN in row 0"),
    ],
)
def test_a_fault_on_one_rank_raises_on_all(reports, fault, start):
    assert all(re.match(start, str(report["faults"][fault])) for report in reports)


@pytest.mark.parametrize("kind", WATCHED)
def test_every_rank_gets_the_looks_of_one_process(reports, kind):
    expected, _, _ = looks_at(kind, data())
    assert str(reports[0]["monitor", kind]) == str(reports[1]["monitor", kind])
    looks, stalled, restored = reports[1]["monitor", kind]
    assert stalled and restored == [0, 0] and looks[2].score.value == torch.inf
    tolerance = 0.1 if kind == "denoiser" else 1e-9  # each rank draws its own noise
    for index in (0, 1, 4):
        found, alone = looks[index], expected[index]
        assert found.score.value == pytest.approx(alone.score.value, rel=tolerance)
        assert found.pvalue == pytest.approx(alone.pvalue, nan_ok=True)


def test_the_metric_follows_the_options_on_syncing(reports):
    whole = KSDTest(Gaussian(2))(data(), rng=0).pvalue
    for report, shard in zip(reports, data().split([23, N - 23]), strict=True):
        own = KSDTest(Gaussian(2))(shard, rng=0).pvalue
        assert report["metric", "own"] == (own, own) != (whole, whole) == report["metric", "step"]


def test_the_metric_and_the_callback_under_ddp(reports):
    pvalue = KSDTest(Gaussian(2))(data(), rng=0).pvalue
    for report in reports:
        assert [report["metric", cut] for cut in CUTS] == [pvalue] * len(CUTS)
        statistic, flow = report["lightning"]
        assert statistic == pytest.approx(KSDTest(flow)(data().float()).statistic, abs=1e-4)
        in_rank_order = torch.cat([data()[0::2], data()[1::2]]).float()
        assert report["separation"] == pytest.approx(monitor(flow, in_rank_order).separation)


@pytest.mark.parametrize("name", ["bare", "wrapped", "with another loss"])
def test_ddp_averages_the_gradients_of_the_loss(reports, name):
    model = regression() if name == "bare" else network()
    for shard in data().split([23, N - 23]):
        loss = loss_of(model if name == "bare" else Energy(model), shard, name)
        other = model(shard).square().mean() if name == "with another loss" else 0
        ((loss + other) / 2).backward()
    for report in reports:
        close(report["ddp"][name], gradients(model), 1e-6)


@pytest.mark.skipif(not FSDP_RUNS_ON_THE_CPU, reason="this torch shards only on a GPU")
def test_a_sharded_model_is_refused_and_left_intact(reports):
    for report in reports:
        message, output, discrepancy = report["fsdp"]
        assert re.match("TypeError.*FSDP.*get_model_state_dict", message)
        close(output, network()(data()))
        close(discrepancy, ksd(Energy(network()), data()))


def test_the_manuals_example_tests_all_the_shards(reports):
    same_result(reports[1]["manual"], KSDTest(Gaussian(2))(data(), rng=0))
