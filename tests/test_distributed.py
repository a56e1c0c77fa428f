"""Two gloo ranks on loopback. One pair runs every case, and the tests read its reports."""

import datetime
import os
import re

import pytest
import torch
import torch.distributed as dist
from models import Regression
from support import SCHEMES, Location, fit_location, normal, same_result

from torchksd import CompositeKSDTest, KSDTest
from torchksd.families import Gaussian
from torchksd.kernels import RandomFeatures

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


def worker(rank, folder):
    from lightning.pytorch.plugins.environments import LightningEnvironment
    from test_integrations import FlowModule, loader, trainer

    from torchksd.integrations import KSDCallback, KSDMetric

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

    torch.manual_seed(0)
    module, callback = FlowModule(), KSDCallback(lambda module: module.flow)
    runner = trainer(callback, strategy="ddp", devices=2, plugins=[LightningEnvironment()])
    runner.fit(module, loader(normal(64, 2, seed=1)), loader(x))
    report["lightning"] = runner.callback_metrics["val/ksd_statistic"].item(), module.flow
    x[1] = torch.nan
    report["faults"]["lightning"] = message_of(
        lambda: runner.validate(module, loader(x), verbose=False)
    )
    torch.save(report, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def reports(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (folder,), nprocs=2)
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
    ],
)
def test_a_fault_on_one_rank_raises_on_all(reports, fault, start):
    assert all(re.match(start, str(report["faults"][fault])) for report in reports)


def test_the_metric_and_the_callback_under_ddp(reports):
    pvalue = KSDTest(Gaussian(2))(data(), rng=0).pvalue
    for report in reports:
        assert [report["metric", cut] for cut in CUTS] == [pvalue] * len(CUTS)
        statistic, flow = report["lightning"]
        assert statistic == pytest.approx(KSDTest(flow)(data().float()).statistic, abs=1e-4)
