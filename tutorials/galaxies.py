# %% [markdown]
# # The galaxies: how many basis functions?
# A kernel exponential family grows more flexible with each basis function, and has no tractable
# normalising constant. We look for the smallest one that the 82 velocities do not reject
# (Roeder, 1990; Postman, Huchra and Geller, 1986), with the set-up of Key et al. (JMLR 2025).

# %%
import warnings

from torchksd import CompositeKSDTest, ReliabilityWarning
from torchksd.datasets import load_galaxies
from torchksd.estimators import MinimumKSD
from torchksd.families import KernelExponentialFamily
from torchksd.kernels import IMQKernel

velocity = load_galaxies()
y = (velocity - velocity.mean()) / (0.5 * velocity.std(correction=0))
kernel = IMQKernel(0.6) + IMQKernel(1.0) + IMQKernel(1.2)

# %% [markdown]
# The wild bootstrap ignores the fit, so its p-values are too large and it stops too early. The
# parametric bootstrap allows for the fit, and suits a sample as small as this one.

# %%
print("basis functions    wild   parametric")
for n_basis in (1, 2, 3, 4, 5):
    family, estimator = KernelExponentialFamily(n_basis), MinimumKSD(ridge=1e-4)
    wild, parametric = (
        CompositeKSDTest(family, estimator, kernel, bootstrap=name, statistic="v", n_resamples=99)
        for name in ("wild", "parametric")
    )
    with warnings.catch_warnings(action="ignore", category=ReliabilityWarning):  # printed below
        results = wild(y, rng=0), parametric(y, rng=0)
    print(f"{n_basis:15d} {results[0].pvalue:7.2f} {results[1].pvalue:12.2f}")
    for warning in dict.fromkeys(results[0].warnings + results[1].warnings):
        print("  !", warning)

# %% [markdown]
# Going up until the first model that is not rejected is a way to choose. It does not show that
# this model is true: with 82 rows, many are not rejected. And as the warning says, a score cannot
# check how much mass the model gives to the seven slow galaxies that lie apart from the rest.
