# %% [markdown]
# # Old Faithful: from a Gaussian to a mixture
# A test says that a model is wrong; a diagnosis says where. The data are 272 eruptions, each with
# its length and the wait for the next (Härdle, 1991; Azzalini and Bowman, 1990).

# %%
import matplotlib.pyplot as plt
import pandas as pd

from torchksd import CompositeKSDTest
from torchksd.datasets import load_faithful
from torchksd.diagnostics import diagnose, plot_null, plot_witness, plot_worst_rows
from torchksd.families import Gaussian, GaussianMixture

data = pd.DataFrame(load_faithful().numpy(), columns=["eruption (min)", "waiting (min)"])
single = diagnose(CompositeKSDTest(Gaussian(2)), data, rng=0)
print(single)

# %% [markdown]
# No Gaussian fits. The witness points from both clusters to the gap between them, where the
# Gaussian puts mass that the data do not have.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), width_ratios=[3, 2], layout="constrained")
plot_witness(single, left)
plot_null(single, right)

# %% [markdown]
# The waiting times alone are well described by two Gaussians.

# %%
_, axes = plt.subplots(1, 2, figsize=(11, 4), sharey=True, layout="constrained")
for family, ax in zip((Gaussian(1), GaussianMixture(1, 2)), axes, strict=True):
    waiting = diagnose(CompositeKSDTest(family), data["waiting (min)"], rng=0)
    plot_witness(waiting, ax).set_title(f"{family}: p = {waiting.result.pvalue:.3f}")

# %% [markdown]
# The two columns together are not: the clusters of eruption lengths are skewed.

# %%
mixture = CompositeKSDTest(GaussianMixture(2, 2))(data, rng=0)
print(mixture)

# %% [markdown]
# A diagnosis finds bad rows too. Here two of them are spoiled by a slip of the pen.

# %%
data.iloc[40, 1], data.iloc[200, 0] = 18, 8.1
spoiled = diagnose(CompositeKSDTest(GaussianMixture(2, 2)), data, rng=0)
print(data.iloc[spoiled.worst_rows(3)])
_, (left, right) = plt.subplots(1, 2, figsize=(11, 4.2), layout="constrained")
plot_null(mixture, left)
plot_worst_rows(spoiled, right)
plt.show()
