# %% [markdown]
# # An unnormalised energy model
# The test needs only the gradient of log p in x, so the normalising constant never appears.

# %%
import torch
from torch import nn

from torchksd import CompositeKSDTest
from torchksd.estimators import MinimumKSD
from torchksd.families import Energy

torch.manual_seed(0)


class Well(nn.Module):
    """A polynomial energy with the given powers."""

    def __init__(self, powers):
        super().__init__()
        self.powers, self.weights = powers, nn.Parameter(torch.ones(len(powers)))

    def forward(self, x):
        return torch.cat([x**power for power in self.powers], dim=1) @ self.weights


# %% [markdown]
# The data come from a tilted double well, with energy x⁴ − x² + x.

# %%
grid = torch.linspace(-3, 3, 100_001)
x = grid[torch.multinomial((-(grid**4) + grid**2 - grid).softmax(0), 500, True)]

# %% [markdown]
# No symmetric well fits them. The default estimator for an `Energy` is score matching.

# %%
print(CompositeKSDTest(Energy(Well([2, 4])))(x, rng=0))

# %% [markdown]
# With a linear term the family holds the truth, and is rejected only one time in twenty. Any
# estimator will do; here, minimum KSD.

# %%
print(CompositeKSDTest(Energy(Well([1, 2, 4])), MinimumKSD())(x, rng=0))
