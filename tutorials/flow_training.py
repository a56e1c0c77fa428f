# %% [markdown]
# # A zuko flow, watched during training
# A flow has too many parameters for the composite test, so we test it as one fixed model, on rows
# that it was not trained on.

# %%
import torch
import zuko

from torchksd import KSDTest

torch.manual_seed(0)


def banana(n):
    x = torch.randn(n, 2)
    return torch.stack([x[:, 0], 0.5 * x[:, 0] ** 2 + 0.5 * x[:, 1]], dim=1)


train, validation, held_out = banana(20_000), banana(300), banana(300)
flow = zuko.flows.MAF(2, transforms=1, hidden_features=(16, 16), activation=torch.nn.Tanh)
optimizer = torch.optim.Adam(flow.parameters(), lr=1e-2)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, T_max=8)
test = KSDTest(flow)  # it holds the flow itself, so it sees every update

# %% [markdown]
# With `rng` given, the test leaves training's random stream alone.

# %%
print(f"untrained: p = {test(validation, rng=0).pvalue:.3f}")
for epoch in range(8):
    for batch in train.split(256):
        optimizer.zero_grad()
        (-flow().log_prob(batch).mean()).backward()
        optimizer.step()
    schedule.step()
    result = test(validation, rng=0)
    print(f"epoch {epoch}: statistic {result.statistic:7.2f}, p = {result.pvalue:.3f}")

# %% [markdown]
# Those p-values are a monitor: we looked many times at the same rows. For one test, use rows that
# played no part in any choice.

# %%
print(test(held_out, rng=0))
