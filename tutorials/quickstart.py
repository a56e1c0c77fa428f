# %% [markdown]
# # Quickstart
# Could Old Faithful's eruptions come from a Gaussian, or from a mixture of two?

# %%
from torchksd import CompositeKSDTest
from torchksd.datasets import load_faithful
from torchksd.families import Gaussian, GaussianMixture

x = load_faithful()
for family in (Gaussian(2), GaussianMixture(2, n_components=2)):
    print(CompositeKSDTest(family)(x, rng=0), end="\n\n")
