"""Clusters, the jumps between them, and the warning when their weights go unchecked."""

import math
import warnings

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from models import Modes
from quick_reports import monitor
from scipy import stats
from support import advised, close, normal
from torch import distributions as D
from torch.autograd.functional import jacobian
from user_modules import torus_graph

from torchksd import CompositeKSDTest, KSDTest, ReliabilityWarning, criticize
from torchksd._criticism.sources.model import with_companions
from torchksd._data.reading import read_sample
from torchksd._model.blind_spots import MODE_WEIGHTS, find_clusters
from torchksd._model.model import Model
from torchksd._predictors.chains import Frames
from torchksd._predictors.density import Density
from torchksd._runtime.seeds import generator
from torchksd._runtime.workspace import Workspace
from torchksd.families import Energy, Score
from torchksd.testing import assert_fits


def model_of(family, x, context=None):
    return Model(family, read_sample(x, context), Workspace(x.device), needs_score=False)


def clusters_of(family, x):
    model = model_of(family, x)
    return find_clusters(model, model.initial, model.scores(model.initial[None])[0])


def accompanied(family, x, context=None):
    model = model_of(family, x, context)
    return with_companions(Density(model, model.initial), 4, 0, "raise")


def two_normals(n, d, share):
    """Of equal weight under `ENERGY` and `SCORE`; `share` of the rows are in the upper one."""
    x = normal(n, d)
    x[:, 0] += torch.where(torch.rand(n) < share, 5.0, -5.0)
    return x


ENERGY = Energy(lambda x: x.square().sum(1) / 2 - torch.logaddexp(5 * x[:, 0], -5 * x[:, 0]))
SCORE = Score(lambda x: torch.cat([5 * (5 * x[:, :1]).tanh(), 0 * x[:, 1:]], 1) - x)


@given(st.integers(0, 1000), st.integers(1, 4), st.booleans())
def test_a_jump_leads_back_and_has_the_jacobian_that_it_claims(seed, d, is_diagonal):
    scales = normal(2, d, seed=seed).mul(0.5).exp()
    factors = scales if is_diagonal else normal(2, d, d, seed=seed).tril(-1) + scales.diag_embed()
    frames = Frames(2 * normal(2, d, seed=seed + 1), factors)
    x = frames.centres.repeat(10, 1) + normal(20, d, seed=seed + 2)

    def jump(points):
        return frames.jump(points, generator(0, x.device))

    y, log_jacobian = jump(x)
    close(jump(y)[0], x)
    for row in log_jacobian.isfinite().nonzero()[:2, 0]:
        slopes = jacobian(lambda point: jump(point[None])[0][0], x[row])
        close(log_jacobian[row].exp(), slopes.det().abs())


@pytest.mark.parametrize("family", [ENERGY, SCORE])
@pytest.mark.parametrize(("d", "share"), [(1, 0.5), (2, 0.02), (30, 0.5), (30, 0.02)])
def test_clusters_are_found_by_values_or_by_scores(family, d, share):
    x = two_normals(500, d, share)
    labels = clusters_of(family, x).of(x)
    assert torch.equal(labels == labels[0], x[:, 0].sign() == x[0, 0].sign())


def test_heavy_tails_and_curved_ridges_are_one_cluster():
    z = normal(500, 2)
    cauchy = Energy(lambda x: x.square().log1p().sum(1))
    assert clusters_of(cauchy, z / normal(500, 2, seed=1)) is None
    ring = Energy(lambda x: ((x.norm(dim=1) - 5) / 0.2) ** 2 / 2)
    on_ring = z / z.norm(dim=1, keepdim=True) * (5 + 0.2 * normal(500, 1, seed=1))
    assert clusters_of(ring, on_ring) is None
    _, clusters = accompanied(Energy(lambda x: x.square().sum(1) / 2), z)
    assert clusters is None


@pytest.mark.parametrize("has_gradient", [True, False])
def test_chains_that_jump_keep_the_target(has_gradient):
    weights, shapes, rates = [0.6, 0.3, 0.1], [2.0, 100.0, 400.0], [10.0, 10.0, 2.0]
    parts = D.Gamma(torch.tensor(shapes).double(), torch.tensor(rates).double())
    target = D.MixtureSameFamily(D.Categorical(torch.tensor(weights).double()), parts)
    energy = Energy(lambda x: -target.log_prob(x[:, 0]), support="positive")
    model = model_of(energy, target.sample((4000,)))
    model.no_score = None if has_gradient else "the chains are to do without"
    x, clusters = with_companions(Density(model, model.initial), 4, 0, "raise")

    def cdf(values):
        laws = zip(weights, shapes, rates, strict=True)
        return sum(w * stats.gamma.cdf(values, a, scale=1 / b) for w, a, b in laws)

    assert stats.kstest(x[:, 1, 0].cpu(), cdf).pvalue > 0.001
    close(clusters[:, 1].bincount().sort().values / 4000, weights[::-1], 0.05)
    assert (clusters[:, 0] != clusters[:, 1]).double().mean() > 0.3


@pytest.mark.parametrize(("count", "d"), [(2, 1), (4, 10)])
def test_wrong_weights_are_rejected_and_right_ones_pass(count, d):
    modes = Modes(count, d)
    model = Energy(modes.energy)
    assert monitor(model, modes.rows(500)).pvalue > 0.01
    assert all(monitor(model, modes.rows(1000, share)).reject for share in (0.65, 0.01))


def test_a_conditional_model_jumps_under_each_row_s_own_context():
    def energy(x, context):
        odds = 5 * x[:, 0] + context[:, 0]
        return x[:, 0].square() / 2 - torch.logaddexp(odds, -odds)

    context = normal(2000, 1, seed=1).sign()
    x, _ = accompanied(Energy(energy), two_normals(2000, 1, 0.5), context)
    agrees = (x[:, 1:, 0].sign() == context).double().mean()
    assert abs(agrees - 1 / (1 + math.exp(-2))) < 0.05  # from a half, to the model's share


@pytest.mark.parametrize("options", [{}, {"criticize": True}])
def test_a_score_is_warned_of_through_assert_fits(options):
    with advised("mode weights"):
        assert_fits(SCORE, two_normals(300, 2, 0.1), **options)
    assert assert_fits(SCORE, two_normals(300, 2, 0.0), **options).warnings == ()


def shell_and_ball():
    """Of about equal mass, and no affine map takes one to the other."""

    def energy(x):
        return (((x - 8).norm(dim=1) - 1) ** 2 / 2e-6 - 6.2).minimum(x.square().sum(1) / 2)

    z = normal(300, 3)
    shell = 8 + z / z.norm(dim=1, keepdim=True) * (1 + 1e-3 * normal(300, 1, seed=1))
    return Energy(energy), torch.where(torch.rand(300, 1) < 0.5, shell, z)


def test_jumps_that_are_seldom_accepted_are_warned_of():
    family, x = shell_and_ball()
    model = model_of(family, x)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ReliabilityWarning)
        with_companions(Density(model, model.initial), 4, 0, "raise")
    assert MODE_WEIGHTS in model.workspace.log.codes
    assert criticize(ENERGY, two_normals(300, 2, 0.5), n_resamples=199, rng=0).warnings == ()


@pytest.mark.libraries
def test_the_warning_reaches_the_callback(device):
    lightning = pytest.importorskip("lightning")
    from torchksd.integrations import CriticismCallback

    class Module(lightning.LightningModule):
        def validation_step(self, batch, batch_idx):
            pass

    if device.type != "cpu":
        pytest.skip("the Trainer here runs on the CPU")
    family, x = shell_and_ball()
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    callbacks = [CriticismCallback(lambda _: family)]
    trainer = lightning.Trainer(accelerator="cpu", callbacks=callbacks, **quiet)
    with pytest.warns(ReliabilityWarning) as caught:
        trainer.validate(Module(), torch.utils.data.DataLoader(x, 100), verbose=False)
    assert any(getattr(each.message, "_code", None) == MODE_WEIGHTS for each in caught)


@pytest.mark.parametrize("centre", [math.pi, 2.5, 0.0])
def test_the_cut_in_a_circle_makes_no_clusters(centre):
    def von_mises(turns):
        return Energy(lambda x: -6 * (turns * (x[:, 0] - centre)).cos(), support="circle")

    for seed in range(5):
        torch.manual_seed(seed)
        x = torch.distributions.VonMises(torch.tensor(centre), 6.0).sample((300,))
        assert not KSDTest(von_mises(1))(x, rng=seed).warnings
    assert not criticize(von_mises(1), x, rng=0).warnings
    opposite = (
        centre
        + (x - centre + math.pi) % (2 * math.pi) / 2
        + math.pi * (torch.arange(300) % 2 - 0.5)
    )
    with advised("mode weights", "2 clusters"):
        KSDTest(von_mises(2), alpha=0.002)(opposite, rng=0)


def test_another_cut_makes_no_clusters_of_angles_that_follow_each_other():
    for seed in range(3):
        torch.manual_seed(seed)
        case = torus_graph(500, 8)
        result = CompositeKSDTest(case.family, n_resamples=19)(case.x, rng=0)
        assert MODE_WEIGHTS not in result._advised
