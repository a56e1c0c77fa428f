# %% [markdown]
# # Quickstart
# Could Old Faithful's eruptions come from a Gaussian, or from a mixture of two? Column x0 is an
# eruption's length and x1 the wait for the next, both in minutes.

# %%
from torchksd import CompositeKSDTest, criticize
from torchksd.datasets import load_faithful
from torchksd.families import Gaussian, GaussianMixture

x = load_faithful()
for family in (Gaussian(2), GaussianMixture(2, n_components=2)):
    print(CompositeKSDTest(family)(x, rng=0), end="\n\n")

# %% [markdown]
# Neither fits. `criticize` says what is wrong with the mixture, and where.

# %%
print(criticize(GaussianMixture(2, n_components=2), x, rng=0))
