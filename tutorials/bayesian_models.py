# %% [markdown]
# # Pyro and sbi
# The models are small and briefly trained, so some are rejected.

# %%
import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide
from sbi.inference import NPE
from sbi.utils import BoxUniform
from torch.distributions import constraints

from torchksd import KSDTest, criticize
from torchksd.families import Energy, Ensemble

# %% [markdown]
# ## A Pyro model, with its guide or its NUTS draws
# Draw from the posterior predictive for held-out rows. On the rows that it was fitted to, a model
# looks better than it is.

# %%
torch.manual_seed(0)


def model(dose, y=None):
    slope = pyro.sample("slope", dist.Normal(0.0, 3.0))
    with pyro.plate("rows", len(dose)):
        pyro.sample("y", dist.Normal(slope * dose, 1.0), obs=y)


dose, new_dose = 2 * torch.rand(2, 300)
y, new_y = dist.Normal(dose, dose).sample(), dist.Normal(new_dose, new_dose).sample()

guide = autoguide.AutoNormal(model)
svi = SVI(model, guide, pyro.optim.Adam({"lr": 0.05}), Trace_ELBO())
for _ in range(100):
    svi.step(dose, y)
mcmc = MCMC(NUTS(model), num_samples=50, warmup_steps=50, disable_progbar=True)
mcmc.run(dose, y)

by_guide = Predictive(model, guide=guide, num_samples=50)
by_nuts = Predictive(model, mcmc.get_samples())
for predict in (by_guide, by_nuts):
    draws = Ensemble(predict(new_dose)["y"])
    print(criticize(draws, new_y, context=new_dose, rng=0))  # rejected, then rejected

# %% [markdown]
# ## Do MCMC draws follow the posterior?
# The test needs the log joint density, on columns in the dict's order. `chains=True` allows for the
# correlation along each chain. torchebm's trajectories already have the shape that it needs,
# (chains, draws, d).

# %%
torch.manual_seed(0)
y = 1.0 + 2.0 * torch.randn(30)


def joint():
    mu = pyro.sample("mu", dist.Normal(0.0, 10.0))
    sigma = pyro.sample("sigma", dist.LogNormal(0.0, 1.0))
    with pyro.plate("rows", len(y)):
        pyro.sample("y", dist.Normal(mu, sigma), obs=y)


def energy(draws):
    def at(row):
        given = pyro.condition(joint, {"mu": row[0], "sigma": row[1]})
        return -pyro.poutine.trace(given).get_trace().log_prob_sum()

    return torch.stack([at(row) for row in draws])


mcmc = MCMC(NUTS(joint), num_samples=300, warmup_steps=100, disable_progbar=True)
mcmc.run()
draws = mcmc.get_samples(group_by_chain=True)

support = constraints.interval(torch.tensor([-torch.inf, 0.0]), torch.inf)  # sigma > 0
test = KSDTest(Energy(energy, support=support), chains=True)
print(test({name: draws[name] for name in ("mu", "sigma")}, rng=0))  # not rejected

# %% [markdown]
# ## An sbi posterior
# The parameters are the rows, and the data simulated from each are its context. Draw fresh pairs
# from the prior. A direct posterior is cut to the prior's support, as in sbi.

# %%
torch.manual_seed(0)
prior = BoxUniform(-torch.ones(2), torch.ones(2))


def simulate(n):
    theta = prior.sample((n,))
    return theta, theta + 0.3 * torch.randn_like(theta)


inference = NPE(prior, show_progress_bars=False)
inference.append_simulations(*simulate(1000)).train(learning_rate=0.005, stop_after_epochs=2)
posterior = inference.build_posterior()

theta, observed = simulate(300)
print(criticize(posterior, theta, context=observed, rng=0))  # rejected
