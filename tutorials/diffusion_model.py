# %% [markdown]
# # Mending a diffusion model
# A denoising loss has an unknown floor, so it cannot say when a network is good enough. Here we
# train a small flow-matching network, and let each report tell us what to change.

# %%
import torch
from torch import nn

from torchksd import criticize
from torchksd.families import Denoiser

torch.manual_seed(0)
centres = torch.tensor([[10.0, 10.0], [10.0, 30.0], [30.0, 20.0]])
data = centres[torch.randint(3, (20_500,))] + 4 * torch.randn(20_500, 2)
held_out, training = data[:500], data[500:]
mean, spread = training.mean(0), training.std(0)


class Velocity(nn.Module):
    def __init__(self):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(3, 48), nn.SiLU(), nn.Linear(48, 48), nn.SiLU(), nn.Linear(48, 2)
        )

    def forward(self, x_t, t):
        return self.layers(torch.cat([x_t, 4 * t[:, None] - 2], 1))


def train(network, steps):
    optimizer = torch.optim.Adam(network.parameters(), 0.02)
    decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)
    for _ in range(steps):
        x = (training[torch.randint(len(training), (256,))] - mean) / spread
        t, noise = torch.rand(256, 1), torch.randn(256, 2)
        loss = (network(t * x + (1 - t) * noise, t[:, 0]) - (x - noise)).square().mean()
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        decay.step()


network = Velocity()
train(network, 60)
model = Denoiser(network, schedule="flow")
print(criticize(model, held_out, rng=0))

# %% [markdown]
# The first fault is ours: we standardised the training rows, and forgot the held-out ones.

# %%
held_out = (held_out - mean) / spread
report = criticize(model, held_out, rng=0)
print(report)
report.plot()

# %% [markdown]
# Now the report is about the network. It is wrong near a mode, at the times when the three modes
# must be told apart. The excess loss says that there is more to gain, so we train on.

# %%
train(network, 1500)
print(criticize(model, held_out, rng=0))

# %% [markdown]
# The excess has fallen to about a tenth. A trained network is never perfect, so the test may still
# reject it, but the clearest fault now lies at the very end, where almost no noise is left. To
# judge the sampler too, pass it as `sample=`. With three Euler steps, the draws are too narrow,
# and misplace about a third of the rows. With sixty they come close to the data.


# %%
def euler(steps):
    def sample(network, n):
        x = torch.randn(n, 2)
        for step in range(steps):
            x = x + network(x, torch.full((n,), step / steps)) / steps
        return x

    return sample


for steps in (3, 60):
    print(criticize(Denoiser(network, schedule="flow", sample=euler(steps)), held_out, rng=0))
