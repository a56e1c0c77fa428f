# %% [markdown]
# # Quickstart
# Old Faithful's eruptions are either short or long (Härdle, 1991; Azzalini and Bowman, 1990). Could
# any mixture of two normals have produced their lengths?

# %%
import torch
from torch import nn
from torch.distributions import Categorical, MixtureSameFamily, Normal

from torchksd import CompositeKSDTest, compare, criticize
from torchksd.datasets import load_faithful


class TwoNormals(nn.Module):
    def __init__(self):
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(2))
        self.means = nn.Parameter(torch.tensor([2.0, 4.0]))
        self.log_sds = nn.Parameter(torch.zeros(2))

    def forward(self):
        normals = Normal(self.means, self.log_sds.exp())
        return MixtureSameFamily(Categorical(logits=self.logits), normals)


minutes = load_faithful()[:, 0]
print(CompositeKSDTest(TwoNormals())(minutes, rng=0), end="\n\n")

# %% [markdown]
# None could. `criticize` also says what is wrong, and by how much. This model of flight delays has
# the right mean, but misses that long flights vary more.

# %%
torch.manual_seed(0)
distance = 2000 * torch.rand(5000)
truth = Normal(distance / 100, torch.where(distance > 1400, 15.0, 10.0))
model = Normal(distance / 100, 10.0)
report = criticize(model, {"delay": truth.sample()}, context={"distance": distance}, rng=0)
print(report, end="\n\n")

# %% [markdown]
# The fault is a record, so code can apply its remedy. Is the mended model better? Ask on new rows.

# %%
fault = report.faults[0]
start, _ = fault.where["distance"]
mended = Normal(distance / 100, torch.where(distance > start, 10 * fault.remedy["scale"], 10.0))
print(compare({"first": model, "mended": mended}, truth.sample()))
