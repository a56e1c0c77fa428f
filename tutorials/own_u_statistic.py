# %% [markdown]
# # Your own U-statistic
# The bootstrap works for any core that is degenerate under the null hypothesis. Here we ask
# whether data are symmetric about an unknown centre c. They are exactly when x − c and c − x have
# one distribution, and the MMD between those two has the core
# h(x, y) = k(x − c, y − c) − k(x − c, c − y).

# %%
import torch
from torch import nn

from torchksd.ustat import UStatisticTest

torch.manual_seed(0)


class Symmetry(nn.Module):
    def __init__(self):
        super().__init__()
        self.center = nn.Parameter(torch.zeros(()))

    def forward(self, x, y):  # (n, 1) and (m, 1) to (n, m)
        x, y = x - self.center, y.T - self.center
        return torch.exp(-((x - y) ** 2) / 2) - torch.exp(-((x + y) ** 2) / 2)


class Mean(nn.Module):
    def forward(self, x, weights):  # a row of weights for each resample
        return {"center": weights @ x[:, 0] / len(x)}


# %% [markdown]
# Estimating c changes the null distribution. `taylor`, the default, allows for that; `wild` does
# not, and loses power.

# %%
samples = {
    "uniform": 3 * torch.rand(300),
    "skewed": torch.distributions.Gamma(9.0, 3.0).sample((300,)),
}
for name, x in samples.items():
    for scheme in ("taylor", "wild"):
        result = UStatisticTest(Symmetry(), Mean(), bootstrap=scheme)(x, rng=0)
        print(f"{name:8} {scheme:7} p = {result.pvalue:.3f}")
