"""Spline flows at several stages of their training, with rows that they were not trained on.

Diamonds and penguins come with plotnine. The penguins are Gorman, Williams and Fraser's (2014),
from the Palmer Station; the diamonds are ggplot2's. Checkpoints are kept in .cells/flows/.
"""

import functools
import math

import torch
import zuko
from common import CELLS

STEPS = (0, 10, 25, 50, 100, 200, 400, 800, 1600)
BATCH = 256
DIAMOND_GRID = {
    "carat": 0.01,
    "depth": 0.1,
    "table": 1,
    "price": 1,
    "x": 0.01,
    "y": 0.01,
    "z": 0.01,
}
PENGUIN_GRID = {
    "bill_length_mm": 0.1,
    "bill_depth_mm": 0.1,
    "flipper_length_mm": 1,
    "body_mass_g": 25,
}


def moons(n):
    angle = math.pi * torch.rand(n)
    side = torch.randn(n).sign()
    arcs = torch.stack([angle.cos() - 0.5, angle.sin() - 0.25], 1)
    return side[:, None] * arcs + 0.08 * torch.randn(n, 2)


def ridge(n):
    """Within 0.03 of a sine curve."""
    x = 4 * torch.rand(n) - 2
    return torch.stack([x, (1.5 * x).sin() + 0.03 * torch.randn(n)], 1)


def _table(frame, grid):
    """Spread over the cells of its grid, standardised and shuffled."""
    x = torch.tensor(frame[list(grid)].dropna().to_numpy(float), dtype=torch.float32)
    x += (torch.rand_like(x) - 0.5) * torch.tensor(list(grid.values()))
    return ((x - x.mean(0)) / x.std(0))[torch.randperm(len(x))]


def _diamonds():
    from plotnine.data import diamonds

    measured = diamonds.query("x > 0 and 0 < y < 20 and 0 < z < 10")  # 23 are slips of the pen
    return _table(measured, DIAMOND_GRID).split([40_000, len(measured) - 40_000])


def _penguins():
    from plotnine.data import penguins

    return _table(penguins, PENGUIN_GRID).split(200)


SPLITS = {
    "diamonds": _diamonds,
    "penguins": _penguins,
    "moons": lambda: moons(20_000).split(10_000),
    "ridge": lambda: ridge(20_000).split(10_000),
}


def spline_flow(d, context=0):
    return zuko.flows.NSF(d, context, transforms=3, hidden_features=(64, 64))


def training_step(flow, optimizer, x, context=None):
    optimizer.zero_grad()
    (-flow(context).log_prob(x).mean()).backward()
    optimizer.step()


@functools.cache
def checkpoints(name):
    """({steps: flow}, held-out rows), for a name in SPLITS."""
    saved = _kept(name, lambda: _train(*SPLITS[name]()))
    return _restore(saved, saved["held out"].shape[1], 0), saved["held out"]


@functools.cache
def conditional_flow():
    """A moon's height, given its other coordinate and a column of noise."""

    def train():
        x = moons(10_000)
        context = torch.stack([x[:, 0], torch.randn(len(x))], 1)
        return _train(x[:, 1:], x[:0, 1:], context, steps=400)

    return _restore(_kept("conditional", train), 1, 2)[400]


def _train(x, held_out, context=None, steps=STEPS[-1]):
    flow = spline_flow(x.shape[1], 0 if context is None else context.shape[1])
    optimizer = torch.optim.Adam(flow.parameters(), lr=2e-3)
    states = {}
    for step in range(steps + 1):
        if step in STEPS:
            states[step] = {name: value.clone() for name, value in flow.state_dict().items()}
        rows = torch.randint(len(x), (BATCH,))
        training_step(flow, optimizer, x[rows], None if context is None else context[rows])
    return {"states": states, "held out": held_out.clone()}


def _kept(name, train):
    path = CELLS / "flows" / f"{name}.pt"
    if not path.exists():
        with torch.random.fork_rng([]):
            torch.manual_seed(0)
            saved = train()
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(saved, path)
    return torch.load(path)


def _restore(saved, d, context):
    with torch.random.fork_rng([]):
        flows = {steps: spline_flow(d, context) for steps in saved["states"]}
    for steps, flow in flows.items():
        flow.load_state_dict(saved["states"][steps])
    return flows
