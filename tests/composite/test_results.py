import dataclasses
import json
import pickle
import sys

import pytest
import torch
from support import ROOT, SCHEMES, Location, close, normal, same_result

from torchksd import CompositeKSDTest, KSDTest, criticize
from torchksd._runtime import workspace as bars
from torchksd.datasets import load_faithful, load_galaxies
from torchksd.families import (
    DistributionFamily,
    Gaussian,
    GaussianMixture,
    KernelExponentialFamily,
    LogDensity,
    Score,
)

FAMILIES = {
    "gaussian": lambda: Gaussian(1),
    "mixture": lambda: GaussianMixture(1, 2),
    "basis": lambda: KernelExponentialFamily(2, 4.0),
    "distribution": lambda: DistributionFamily(
        torch.distributions.Gamma, concentration=1.0, rate=1.0
    ),
    "module": lambda: LogDensity(Location()),
}


def eruptions():
    return load_faithful()[:, :1]


def test_report_and_dict():
    result = CompositeKSDTest(Gaussian(2))(load_faithful(), rng=0)
    lines = str(result).splitlines()
    assert lines[0] == "Composite KSD test of Gaussian(dim=2): rejected at alpha = 0.05"
    assert ["mean", "[3.488,", "70.9]"] in [line.split() for line in lines]
    assert json.loads(json.dumps(result.to_dict()))["n_resamples"] == 999
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 1.0


@pytest.mark.parametrize("name", FAMILIES)
def test_a_result_pickles_with_its_model(name):
    result = CompositeKSDTest(FAMILIES[name](), n_resamples=19)(eruptions(), rng=0)
    loaded = pickle.loads(pickle.dumps(result))
    assert str(loaded) == str(result)
    close(loaded.model.score(eruptions()), result.model.score(eruptions()))


@pytest.mark.parametrize("name", FAMILIES)
def test_what_a_release_saved_still_opens(name):
    """results.pkl holds, for each family, a result, its model's state and five scores."""
    result, state, scores = pickle.loads(
        (ROOT / "tests" / "saved" / "0.1.0" / "results.pkl").read_bytes()
    )[name]
    fresh = FAMILIES[name]().to("cpu", torch.float64)
    fresh.load_state_dict(state)
    for model in (result.model, fresh):
        close(model.score(eruptions()[:5]), scores)
    assert f"{result.pvalue:.4g}" in str(result) and result.to_dict()["n_samples"] == 272
    assert all(hasattr(result, field.name) for field in dataclasses.fields(result))


@pytest.mark.parametrize("scheme", SCHEMES)
def test_randomness_follows_rng(scheme):
    test, x = CompositeKSDTest(Gaussian(1), bootstrap=scheme, n_resamples=19), normal(40)
    state = torch.get_rng_state()
    same_result(test(x, rng=1), test(x, rng=1))
    same_result(*(test(x, rng=torch.Generator().manual_seed(1)) for _ in range(2)))
    assert torch.equal(torch.get_rng_state(), state)
    first, second = test(x), test(x)
    assert not torch.equal(first.null_distribution, second.null_distribution)
    torch.set_rng_state(state)
    same_result(test(x), first)


def test_the_progress_bar_waits_and_can_be_turned_off(capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    for delay, progress, shown in ((1e9, True, False), (0, False, False), (0, True, True)):
        monkeypatch.setattr(bars, "_DELAY_SECONDS", delay)
        KSDTest(Gaussian(1), progress=progress)(normal(40))
        assert ("Resamples" in capsys.readouterr().err) == shown


def test_one_bar_covers_all_of_criticize(monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr(bars, "_DELAY_SECONDS", 0)
    made, places = [], {}

    class Bar:
        def __init__(self, total, initial, **options):
            self.n = initial
            made.append(self)

        def update(self, step):
            self.n += step

        def close(self):
            places["end"] = self.n

    def draw(_, n):
        places["draws"] = made[0].n
        return torch.randn(n, 1)

    monkeypatch.setattr("tqdm.tqdm", Bar)
    criticize(Score(torch.neg, sample=draw), normal(40))
    assert len(made) == 1 and 0 < places["draws"] < 90 < places["end"]


def test_no_progress_bar_goes_to_a_log_file(capsys, monkeypatch):
    monkeypatch.setattr(bars, "_DELAY_SECONDS", 0)
    KSDTest(Gaussian(1))(normal(40))
    assert not capsys.readouterr().err


def test_datasets():
    assert load_faithful().mean(0).tolist() == pytest.approx([3.487783, 70.897059])
    assert (len(load_galaxies()), load_galaxies().min(), load_galaxies().max()) == (82, 9172, 34279)
