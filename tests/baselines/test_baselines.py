import oracle
import pytest
import torch
from scipy.stats import norm
from support import close, normal, tiny

from torchksd._runtime.seeds import derive, generator
from torchksd.baselines import BFMTest, MMDTest
from torchksd.families import Gaussian
from torchksd.kernels import IMQKernel

N, k = 12, oracle.imq(0.7)


class Fixed(Gaussian):
    def sample(self, n):
        return normal(n, 2, seed=9)


def core(x, y, a, b):
    rows = range(len(x))
    values = [
        [k(x[i], x[j]) + k(y[i], y[j]) - k(a[i], b[j]) - k(a[j], b[i]) for j in rows] for i in rows
    ]
    return torch.tensor(values)


@tiny
def test_keys_statistic_equals_a_double_loop():
    x, y = normal(N, 2), Fixed(2).sample(N)
    close(MMDTest(Fixed(2), None, IMQKernel(0.7))(x).statistic, core(x, y, x, y).sum() / N)


@tiny
def test_bfm_equals_a_double_loop(device):
    data, y = normal(N, 2), Fixed(2).sample(N)
    x = data[torch.randperm(N, generator=generator(derive(0, "order"), device))]
    h, q = core(x, y, x, y), core(x[::2], y[::2], x[1::2], y[1::2])
    full, half = ((m.sum(1) - m.diag()) / (len(m) - 1) for m in (h, q))
    weight = N**-0.4
    spread = (4 * full.var(correction=0)).sqrt() + weight * (8 * half.var(correction=0)).sqrt()
    expected = float(N**0.5 * (full.mean() + weight * half.mean()) / spread)
    result = BFMTest(Fixed(2), None, IMQKernel(0.7))(data, rng=0)
    assert (result.statistic, result.pvalue) == pytest.approx((expected, norm.sf(expected)))
