# %% [markdown]
# # Quickstart
# A model of flight delays has the right mean, but misses that long flights vary more. Is it wrong,
# by how much, and what should we mend?

# %%
import torch
from torch.distributions import Normal

from torchksd import CompositeKSDTest, compare, criticize
from torchksd.datasets import load_faithful
from torchksd.families import Gaussian

torch.manual_seed(0)
distance = 2000 * torch.rand(5000)
delay = Normal(distance / 100, torch.where(distance > 1400, 15.0, 10.0)).sample()

model = Normal(distance / 100, 10.0)
report = criticize(model, {"delay": delay}, context={"distance": distance}, tolerance=0.02, rng=0)
print(report, end="\n\n")

# %% [markdown]
# The fault is a record, so code can apply its remedy. Is the mended model better? Ask on new rows.

# %%
fault = report.faults[0]
start, _ = fault.where["distance"]
mended = Normal(distance / 100, torch.where(distance > start, 10 * fault.remedy["scale"], 10.0))
new_delay = Normal(distance / 100, torch.where(distance > 1400, 15.0, 10.0)).sample()
print(compare({"first": model, "mended": mended}, new_delay), end="\n\n")

# %% [markdown]
# The composite KSD test asks about a whole family: could any Gaussian have produced Old Faithful's
# eruptions?

# %%
print(CompositeKSDTest(Gaussian(2))(load_faithful(), rng=0))
