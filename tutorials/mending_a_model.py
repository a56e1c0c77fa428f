# %% [markdown]
# # Mending a model
# How long is the wait for Old Faithful's next eruption, given how long the last one lasted? Each
# report below says what to change, until a model passes. The data are 272 eruptions (Härdle, 1991;
# Azzalini and Bowman, 1990); the waits were recorded in whole minutes.

# %%
import matplotlib.pyplot as plt
import pandas as pd
import torch
from torch import nn

from torchksd import criticize
from torchksd.datasets import load_faithful
from torchksd.families import Gaussian

data = pd.DataFrame(load_faithful().numpy(), columns=["eruption", "waiting"])
data = data.sample(frac=1, random_state=0)  # long and short waits tend to alternate
report = criticize(Gaussian(1), data["waiting"], resolution=1, rng=0)
print(report)
report.plot()

# %% [markdown]
# One Gaussian expects far too many middling waits, where the data have a dip.
# Perhaps the eruption's length explains the two groups. Make it the context of a straight line, and
# let `criticize` fit that.


# %%
class Line(nn.Module):
    def __init__(self):
        super().__init__()
        self.intercept = nn.Parameter(torch.tensor(70.0))
        self.slope = nn.Parameter(torch.tensor(0.0))
        self.log_scale = nn.Parameter(torch.tensor(2.0))

    def mean(self, eruption):
        return self.intercept + self.slope * eruption

    def forward(self, eruption):
        return torch.distributions.Normal(self.mean(eruption), self.log_scale.exp())


options = {"context": data["eruption"], "resolution": 1, "fit": True, "rng": 0}
report = criticize(Line(), data["waiting"], **options)
print(report)
report.plot()

# %% [markdown]
# The line is wrong for some lengths of eruption, and the report says for which. Short and long
# eruptions are two kinds, so let the line step between them.


# %%
class SteppedLine(Line):
    def __init__(self):
        super().__init__()
        self.step = nn.Parameter(torch.tensor(0.0))

    def mean(self, eruption):
        return super().mean(eruption) + self.step * (eruption > 3)


report = criticize(SteppedLine(), data["waiting"], **options)
print(report)
report.plot()
plt.show()

# %% [markdown]
# This one passes, and the report lists what it was checked for. That is not proof: the misfit's
# upper bound says how much 272 rows could hide, and the model was chosen by looking at them. New
# eruptions would be a sterner test.
