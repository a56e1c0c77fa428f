"""Models written as a user would write them, and data for them.

Saved pickles name this module, so it stays importable as `models`.
"""

import torch
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal


class Quartic(nn.Module):
    """The energy a·x² + exp(b)·x⁴."""

    def __init__(self, a=1.0, b=0.0):
        super().__init__()
        self.a, self.b = nn.Parameter(torch.tensor(a)), nn.Parameter(torch.tensor(b))

    def forward(self, x):
        return self.a * x**2 + self.b.exp() * x**4


def draw_from_energy(energy, n):
    """On a fine grid over [−5, 5]."""
    grid = torch.linspace(-5, 5, 20_001, dtype=torch.float64)
    cells = torch.multinomial((-energy(grid).detach()).softmax(0), n, replacement=True)
    return grid[cells] + (torch.rand(n) - 0.5) * (grid[1] - grid[0])


class Mixture(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits, self.log_scales = nn.Parameter(torch.zeros(2)), nn.Parameter(torch.zeros(2))
        self.locs = nn.Parameter(torch.tensor([-1.0, 1.0]))

    def log_prob(self, x):
        z = (x.reshape(-1, 1) - self.locs) / self.log_scales.exp()
        return (self.logits.log_softmax(0) - self.log_scales - z * z / 2).logsumexp(1) - 0.9189385

    def train_by_adam(self, x):
        optimizer = torch.optim.Adam(self.parameters(), lr=0.05)
        for _ in range(150):
            optimizer.zero_grad()
            (-self.log_prob(x).mean()).backward()
            optimizer.step()
        return self


def two_components(noise):
    """Weights 0.4 and 0.6, centres −2 and 1.5, and scales 0.7 and 1, from standard noise."""
    return torch.where(torch.rand_like(noise) < 0.4, 0.7 * noise - 2, noise + 1.5)


class Regression(nn.Module):
    def __init__(self, inputs):
        super().__init__()
        self.linear, self.log_scale = nn.Linear(inputs, 1), nn.Parameter(torch.zeros(()))

    def forward(self, context):
        return Normal(self.linear(context), self.log_scale.exp())


class RBM(nn.Module):
    """Gauss–Bernoulli, with hidden units in {−1, 1} summed out; the call gives the energy."""

    def __init__(self, weights, visible, hidden):
        super().__init__()
        self.weights, self.visible, self.hidden = map(nn.Parameter, (weights, visible, hidden))

    def forward(self, x):
        drive = x @ self.weights + self.hidden
        return (x * x / 2 - x * self.visible).sum(1) - torch.logaddexp(drive, -drive).sum(1)

    @torch.no_grad()
    def draw(self, n):
        """Exact draws, by listing every hidden state."""
        states = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0])] * len(self.hidden))
        means = self.visible + states @ self.weights.T
        labels = Categorical(logits=states @ self.hidden + means.square().sum(1) / 2)
        components = torch.distributions.Independent(Normal(means, 1.0), 1)
        return MixtureSameFamily(labels, components).sample((n,))


def autoregression(n, correlation):
    """A stationary AR(1) chain whose margin is N(0, 1)."""
    values = [float(torch.randn(()))]
    for shock in torch.randn(n - 1).tolist():
        values.append(correlation * values[-1] + (1 - correlation**2) ** 0.5 * shock)
    return torch.tensor(values, dtype=torch.float64)


class NormalMMDCore(nn.Module):
    """The core of MMD² to N(mean, variance), in closed form for a Gaussian kernel with ℓ = 1."""

    def __init__(self):
        super().__init__()
        self.mean, self.variance = nn.Parameter(torch.zeros(())), nn.Parameter(torch.ones(()))

    def forward(self, x, y):
        def embedding(rows):
            width = 1 + self.variance
            return torch.exp(-((rows - self.mean) ** 2) / (2 * width)) / width.sqrt()

        kernel = torch.exp(-((x - y.T) ** 2) / 2)
        return kernel - embedding(x) - embedding(y.T) + (1 + 2 * self.variance).rsqrt()


class Moments(nn.Module):
    def forward(self, x, weights):
        mean = weights @ x[:, 0] / len(x)
        return {"mean": mean, "variance": weights @ x[:, 0] ** 2 / len(x) - mean**2}


@torch.no_grad()
def gibbs_draws(rbm, n, steps=100):
    """n independent chains of an `RBM`, each from a random start."""
    x = torch.randn(n, len(rbm.visible))
    for _ in range(steps):
        drive = x @ rbm.weights + rbm.hidden
        states = 2 * torch.bernoulli(torch.sigmoid(2 * drive)) - 1
        x = torch.randn_like(x).add_(rbm.visible).addmm_(states, rbm.weights.T)
    return x


def large_rbm(noise, n):
    """The RBM of Schrab, Guedj and Gretton (2022), and draws from it with noisy weights."""
    weights, visible, hidden = torch.randn(50, 40).sign(), torch.randn(50), torch.randn(40)
    source = RBM((weights + noise * torch.randn(50, 40)) / 2, visible, hidden)
    return RBM(weights / 2, visible, hidden), gibbs_draws(source, n)


def normal(n, d, device):
    return torch.randn(n, d, dtype=torch.float64, device=device)


def two_bumps(n, d, mu, device):
    """½N(μe₁, I) + ½N(−μe₁, I)."""
    x = normal(n, d, device)
    x[:, 0] += mu * normal(n, 1, device)[:, 0].sign()
    return x


_DF = 10


class Modes:
    """Modes of equal weight, 12 apart, each with its own scale and correlations.

    Every second one is a Student's t, and the others are normal.
    """

    def __init__(self, count, d, device=None):
        directions = torch.linalg.qr(normal(d, d, device)).Q
        places = torch.arange(count, device=device)
        self.centres = 12 * (1 + places // d)[:, None] * directions[places % d]
        scales = 0.5 + torch.rand(count, 1, 1, dtype=torch.float64, device=device)
        turns = torch.linalg.qr(normal(count * d, d, device).view(count, d, d)).Q
        self.factors = scales * turns * (0.6 + 0.6 * torch.rand_like(turns[:, :1]))
        self.inverses = self.factors.inverse()
        self.is_t = places % 2 == 1
        t = torch.lgamma(torch.tensor([_DF + d, _DF], device=device).double() / 2)
        self.constants = self.is_t * (t[0] - t[1] - d / 2 * t.new_tensor(_DF / 2).log())
        self.constants = self.constants - self.factors.slogdet()[1]

    def energy(self, x):
        squares = ((x - self.centres[:, None]) @ self.inverses.mT).square().sum(-1).T
        t = (_DF + x.shape[1]) * (squares / _DF).log1p()
        return -(self.constants - torch.where(self.is_t, t, squares) / 2).logsumexp(1)

    def rows(self, n, share=0.5):
        """The odd modes have `share` against 1 − `share` for each of the even ones."""
        mode = torch.where(self.is_t, share, 1 - share).multinomial(n, replacement=True)
        z = normal(n, self.centres.shape[1], self.centres.device)
        spread = normal(n, _DF, z.device).square().mean(1).rsqrt().where(self.is_t[mode], 1.0)
        return self.centres[mode] + (self.factors[mode] @ (z * spread[:, None])[..., None])[..., 0]
