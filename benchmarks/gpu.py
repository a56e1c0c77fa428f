"""A few calls on a GPU beside the same on the CPU. It needs no package that torchksd does not."""

import copy
import functools
import warnings

import torch
from common import options, print_table, seconds
from torch import nn

from torchksd import CompositeKSDTest, KSDTest, Monitor, criticize
from torchksd.families import Energy, Gaussian


class Coupling(nn.Module):
    """A RealNVP flow on 8 columns."""

    def __init__(self):
        super().__init__()
        self.nets = nn.ModuleList(
            nn.Sequential(
                nn.Linear(4, 256), nn.SiLU(), nn.Linear(256, 256), nn.SiLU(), nn.Linear(256, 8)
            )
            for _ in range(4)
        )

    def log_prob(self, x):
        total = 0
        for net in self.nets:
            kept, changed = x.chunk(2, 1)
            shift, log_scale = net(kept).tanh().chunk(2, 1)
            x = torch.cat([(changed - shift) * log_scale.exp(), kept], 1)
            total = total + log_scale.sum(1)
        return total + torch.distributions.Normal(0.0, 1.0, validate_args=False).log_prob(x).sum(1)


def calls(flow, x):
    few = x[:2000]
    energy = Energy(flow, lambda flow, x: -flow.log_prob(x))
    return {
        "a forward and backward pass, 2,000 rows": lambda: flow.log_prob(few).mean().backward(),
        "a look, 2,000 rows": functools.partial(Monitor(few), flow),
        "`KSDTest`, 10,000 rows": lambda: KSDTest(flow)(x, rng=0),
        "`CompositeKSDTest` of a `Gaussian`, 2,000 rows": lambda: CompositeKSDTest(Gaussian(8))(
            few, rng=0
        ),
        "`criticize` of an energy, 2,000 rows": lambda: criticize(energy, few, rng=0),
    }


if __name__ == "__main__":
    device = options(__doc__).device
    if device == "cpu":
        if not torch.accelerator.is_available():
            print("There is no GPU, so there is nothing to time.")
            raise SystemExit
        device = torch.accelerator.current_accelerator()
    warnings.simplefilter("ignore")
    torch.manual_seed(0)
    flow, x = Coupling(), torch.randn(10_000, 8)
    on_cpu, on_gpu = calls(flow, x), calls(copy.deepcopy(flow).to(device), x.to(device))
    rows = []
    for name in on_cpu:
        slow, fast = seconds([on_cpu[name], on_gpu[name]], 3, device)
        rows.append([name, round(1000 * slow), round(1000 * fast), f"{slow / fast:.1f}"])
    print_table(
        ["call", f"{torch.get_num_threads()} CPU threads, ms", f"{device}, ms", "ratio"], rows
    )
