"""The weights of far modes, for energies that cannot be sampled."""

import statistics
import time
import warnings
from functools import partial
from unittest.mock import patch

import torch
from common import options, print_table, rate, simulate
from torch import nn

from models import Modes
from torchksd import ReliabilityWarning, criticize
from torchksd._predictors import chains
from torchksd.families import Energy

ROWS = 500
RESAMPLES = 199
CELLS = ((2, 1), (5, 1), (3, 2), (4, 10), (2, 30), (5, 30))  # modes, columns


def run(model, x):
    report = criticize(model, x, n_resamples=RESAMPLES, progress=False)
    return report, any("went unchecked" in text for text in report.warnings)


def without_jumps(call):
    with patch.object(chains, "find_clusters", lambda *_: None):
        return call()


def weights(count, d, share, device):
    modes = Modes(count, d, device)
    report, warned = run(Energy(modes.energy), modes.rows(ROWS, share))
    return {"p": report.pvalue, "warned": warned}


def level_and_power(arguments):
    shares = {0.5: 200, 0.65: 50, 0.01: 20}
    found = simulate(weights, {(*c, s): r for c in CELLS for s, r in shares.items()}, arguments)
    rows = []
    for cell in CELLS:
        true = found[*cell, 0.5]
        rates = [rate(found[*cell, share]["p"]) for share in shares]
        rows.append([*cell, len(true["p"]), *rates, statistics.fmean(true["warned"])])
    print_table(["modes", "d", "true runs", "level", "65:35", "99:1", "true, warned"], rows)


def network(arguments):
    """Denoising score matching on 80:20 data, which leaves the modes' weights to chance."""

    def draw(n):
        x = torch.randn(n, 2, device=arguments.device)
        x[:, 0] += torch.where(torch.rand_like(x[:, 0]) < 0.8, 6.0, -6.0)
        return x

    rows = []
    for seed in range(1 if arguments.quick else 4):
        torch.manual_seed(seed)
        layers = nn.Linear(2, 64), nn.SiLU(), nn.Linear(64, 64), nn.SiLU(), nn.Linear(64, 1)
        net = nn.Sequential(*layers).to(arguments.device)
        optimizer = torch.optim.Adam(net.parameters(), 5e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 2000)
        for _ in range(schedule.T_max):
            x = draw(256)
            noise = 0.1 * torch.randn_like(x)
            noise = torch.cat([noise, -noise])
            noised = (x.repeat(2, 1) + noise).requires_grad_()
            (slope,) = torch.autograd.grad(net(noised).sum(), noised, create_graph=True)
            optimizer.zero_grad()
            (slope - noise / 0.1**2).square().mean().backward()
            optimizer.step()
            schedule.step()
        line = torch.linspace(-10, 10, 201, device=arguments.device)
        grid = torch.cartesian_prod(line, line[60:141])
        share = float((-net(grid).detach()[:, 0]).softmax(0)[grid[:, 0] > 0].sum())
        call = partial(run, Energy(net), draw(ROWS))
        rows.append([seed, share, without_jumps(call)[0].pvalue, call()[0].pvalue])
    print_table(["seed", "the network's share, for 0.8", "p without jumps", "p"], rows)


def cost(arguments):
    """Whole calls at the defaults, in CPU time, against the same with no search for clusters."""
    rows = []
    for count, d in ((1, 2), (1, 30), *CELLS):
        ratios = []
        for _ in range(7):
            modes = Modes(count, d, arguments.device)
            call = partial(criticize, Energy(modes.energy), modes.rows(ROWS), progress=False)
            marks = [time.process_time()]
            for timed in (partial(without_jumps, call), call):
                timed()
                marks.append(time.process_time())
            ratios.append((marks[2] - marks[1]) / (marks[1] - marks[0]))
        rows.append([count, d, f"{statistics.median(ratios):.2f}×"])
    print_table(["modes", "d", "time"], rows)


if __name__ == "__main__":
    sections = {section.__name__: section for section in (level_and_power, network, cost)}
    arguments = options(__doc__, simulation=True, sections=list(sections))
    warnings.simplefilter("ignore", ReliabilityWarning)
    for name in arguments.only:
        torch.manual_seed(0)
        sections[name](arguments)
