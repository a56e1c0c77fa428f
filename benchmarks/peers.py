"""`criticize` beside other libraries' checks, at equal n: level, power and time.

flows       PQMass and a classifier two-sample test, on checkpoints of spline flows
posteriors  sbi's SBC, TARP and L-C2ST, on a posterior that is known and four faults
"""

import statistics
import time
import warnings

import numpy as np
import torch
from common import options, print_table, rate, simulate
from flows import checkpoints
from scipy.stats import binom
from torch.distributions import MultivariateNormal

import torchksd

ROWS = 300


def timed(methods):
    """Each method's p-value, and its processor time under "<name> time"."""
    record = {}
    for name, method in methods.items():
        start = time.process_time()
        with warnings.catch_warnings(action="ignore"):
            record[name] = float(method())
        record[f"{name} time"] = time.process_time() - start
    return record


def summary(results, level_cells, power_cells, names):
    """The last rows of a table: level, mean power and the median time of a call."""
    rows = [
        ["**level**"] + [rate([p for c in level_cells for p in results[c][n]]) for n in names],
        ["**mean power**"]
        + [statistics.mean(rate(results[c][n]) for c in power_cells) for n in names],
    ]
    times = [[t for cell in results.values() for t in cell[f"{name} time"]] for name in names]
    return [*rows, ["**seconds a call**", *map(statistics.median, times)]]


# Flows

DATA_SETS = ("diamonds", "penguins", "moons")
STAGES = (50, 200, 1600)  # training steps
FLOW_CHECKS = ("criticize", "PQMass", "PQMass, 20n draws", "classifier")


def classifier_test(x, draws):
    """Lopez-Paz and Oquab's: train on half of the rows, and count the hits on the other half."""
    from sklearn.neural_network import MLPClassifier

    pairs = torch.stack([x, draws], dim=1)
    pairs = (pairs - pairs.mean((0, 1))) / pairs.std((0, 1))
    training, held_out = (half.flatten(0, 1).numpy() for half in pairs.chunk(2))
    width = 10 * x.shape[1]  # as in sbi's c2st
    network = MLPClassifier((width, width), max_iter=300, random_state=np.random.randint(2**31))
    network.fit(training, np.arange(len(training)) % 2)
    hits = (network.predict(held_out) == np.arange(len(held_out)) % 2).sum()
    return binom.sf(hits - 1, len(held_out), 0.5)


def flow_checks(name, steps, rows, device):
    """`rows` are "held out", or for the level, the flow's "own" draws."""
    from pqm import pqm_pvalue

    stages, held_out = checkpoints(name)
    flow = stages[steps]
    np.random.seed(int(torch.randint(2**31, ())))
    x = held_out[torch.randperm(len(held_out))[:ROWS]]
    x = flow().sample((len(x),)) if rows == "own" else x

    def pqmass(draws_a_row):
        draws = flow().sample((draws_a_row * len(x),))
        return pqm_pvalue(x, draws, num_refs=min(100, len(x) // 3), z_score_norm=True)

    methods = (
        lambda: torchksd.criticize(flow, x, progress=False).pvalue,
        lambda: pqmass(1),
        lambda: pqmass(20),
        lambda: classifier_test(x, flow().sample((len(x),))),
    )
    return timed(dict(zip(FLOW_CHECKS, methods, strict=True)))


def flows(arguments):
    for name in DATA_SETS:
        checkpoints(name)  # trained once, before the processes start
    power = [(name, steps, "held out") for name in DATA_SETS for steps in STAGES]
    level = [(name, STAGES[-1], "own") for name in DATA_SETS]
    results = simulate(flow_checks, dict.fromkeys(power, 40) | dict.fromkeys(level, 60), arguments)
    rows = [
        [f"{cell[0]}, {cell[1]:,} steps", *(rate(results[cell][name]) for name in FLOW_CHECKS)]
        for cell in power
    ]
    print_table(["Flow", *FLOW_CHECKS], rows + summary(results, level, power, FLOW_CHECKS))


# Posteriors

FAULTS = ("none", "biased", "too narrow", "wrong in a corner", "ignores the data")
MIXING = torch.tensor([[1.0, 0.5, 0.0], [0.0, 1.0, 0.5], [0.0, 0.0, 1.0]])
NOISE = 0.5
CORNER = 0.75  # the first two columns of x both exceed it in 11% of rows
POSTERIOR_DRAWS = 1000  # sbi's default
NULL_CLASSIFIERS = 19  # the fewest that can reject at 0.05; sbi's default is 100


class Posterior(torch.nn.Module):
    """Of θ ~ N(0, I₃) given x = MIXING θ + NOISE ε, with one fault."""

    def __init__(self, fault):
        super().__init__()
        self.fault = fault
        self.register_buffer("covariance", (torch.eye(3) + MIXING.T @ MIXING / NOISE**2).inverse())
        self.register_buffer("gain", self.covariance @ MIXING.T / NOISE**2)

    def forward(self, x):
        mean = x @ self.gain.T
        covariance = self.covariance
        first_sd = covariance[0, 0].sqrt() * covariance.new_tensor([1.0, 0.0, 0.0])
        if self.fault == "biased":
            mean = mean + 0.15 * first_sd
        elif self.fault == "too narrow":
            covariance = 0.9**2 * covariance
        elif self.fault == "wrong in a corner":
            mean = mean + (x[..., :2] > CORNER).all(-1, keepdim=True) * first_sd
        elif self.fault == "ignores the data":
            mean = torch.zeros_like(mean)
            covariance = torch.eye(3, dtype=x.dtype)
        return MultivariateNormal(mean, covariance)

    def sample_batched(self, shape, x, **_):
        """As sbi's diagnostics call it."""
        return self(x).sample(shape)


def simulations():
    theta = torch.randn(ROWS, 3)
    return theta, theta @ MIXING.T + NOISE * torch.randn(ROWS, 3)


def global_checks(fault, device):
    from sbi.diagnostics import check_tarp, run_sbc, run_tarp
    from sbi.diagnostics.sbc import check_uniformity_frequentist

    posterior = Posterior(fault)
    theta, x = simulations()
    shared = {"num_posterior_samples": POSTERIOR_DRAWS, "show_progress_bar": False}

    def sbc(reduce_fns):
        ranks, _ = run_sbc(theta, x, posterior, reduce_fns=reduce_fns, **shared)
        pvalues = check_uniformity_frequentist(ranks, POSTERIOR_DRAWS)
        return len(pvalues) * pvalues.min()  # Bonferroni

    return timed(
        {
            "criticize": lambda: (
                torchksd.criticize(posterior, theta, context=x, progress=False).pvalue
            ),
            "SBC": lambda: sbc("marginals"),
            "SBC on log p": lambda: sbc(lambda rows, given: posterior(given).log_prob(rows)),
            "TARP": lambda: check_tarp(*run_tarp(theta, x, posterior, **shared), ROWS)[1],
        }
    )


def local_check(fault, device):
    """L-C2ST tests one observation. It is given one inside the faulty corner."""
    from sbi.diagnostics.lc2st import LC2ST

    posterior = Posterior(fault)
    theta, x = simulations()
    observed = torch.tensor([1.5, 1.5, 0.0])

    def pvalue():
        seed = int(torch.randint(2**20, ()))
        np.random.seed(seed)
        test = LC2ST(theta, x, posterior(x).sample(), seed=seed, num_trials_null=NULL_CLASSIFIERS)
        test.train_under_null_hypothesis(verbosity=0)
        test.train_on_observed_data(verbosity=0)
        return test.p_value(posterior(observed).sample((POSTERIOR_DRAWS,)), observed)

    return timed({"L-C2ST": pvalue})


def posteriors(arguments):
    cells = [(fault,) for fault in FAULTS]
    results = simulate(global_checks, dict.fromkeys(cells, 200) | {cells[0]: 400}, arguments)
    for cell, found in simulate(local_check, dict.fromkeys(cells, 20), arguments).items():
        results[cell] |= found
    names = ["criticize", "SBC", "SBC on log p", "TARP", "L-C2ST"]
    rows = [[*cell, *(rate(results[cell][name]) for name in names)] for cell in cells[1:]]
    print_table(["Fault", *names], rows + summary(results, cells[:1], cells[1:], names))


if __name__ == "__main__":
    arguments = options(__doc__, simulation=True, sections=("flows", "posteriors"))
    for section in arguments.only:
        globals()[section](arguments)
