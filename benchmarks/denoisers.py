"""`criticize` on a `Denoiser`: its level, its power, its `excess_loss`, and its cost."""

import copy
import math
import multiprocessing
import re
import time
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from common import CELLS, options, print_table, rate, simulate
from scipy.stats import spearmanr
from torch import nn

from torchksd import KSDTest, criticize
from torchksd.families import Denoiser, Sampler, Score

CHECKPOINTS = CELLS / "denoisers"  # they do not depend on the package's source
SPREAD = 0.5


@dataclass(frozen=True)
class Mixture:
    """Round Gaussian modes of one spread."""

    means: torch.Tensor
    weights: torch.Tensor
    spread: float = SPREAD

    def sample(self, n, noise=None):
        modes = torch.multinomial(self.weights, n, replacement=True)
        noise = torch.randn(n, self.means.shape[1]) if noise is None else noise
        return self.means[modes] + self.spread * noise

    def noise(self, noised, sigma):
        """E[ε | x + σ·ε], the perfect network."""
        variance = (self.spread**2 + sigma**2)[:, None]
        closeness = noised @ self.means.T - self.means.square().sum(1) / 2
        logits = closeness / variance + self.weights.log().to(noised)
        shares = (logits - logits.amax(1, keepdim=True)).clamp_min(-40).softmax(1)
        return torch.addmm(noised, shares, self.means, alpha=-1).mul_(sigma[:, None] / variance)


def four_modes(d):
    means = torch.tensor([[2.0, 2.0], [2.0, -2.0], [-2.0, 2.0], [-2.0, -2.0]])
    if d > 2:
        means = torch.randn(4, d, generator=torch.Generator().manual_seed(d))
    return Mixture(means, torch.ones(4))


def level(d, n, device):
    mixture = four_modes(d)
    report = criticize(Denoiser(mixture.noise, schedule="sigma"), mixture.sample(n).to(device))
    return {"p": report.pvalue, "z": report.excess_loss / report.excess_loss_error}


def report_level(arguments):
    cells = {(d, n): 1000 for d in (2, 16, 256) for n in (100, 1000)}
    rows = [
        (*cell, len(found["p"]), rate(found["p"]), sum(z > 3 for z in found["z"]))
        for cell, found in simulate(level, cells, arguments).items()
    ]
    print_table(("d", "n", "runs", "rejected", "runs with an excess above 3 errors"), rows)


FAULTS = {
    "weight": "one weight 1.6 times too large",
    "wide": "modes 10% / 3.5% too wide",
    "moved": "one mode moved by 0.4 sd",
    "correlated": "a correlation of 0.3 left out",
    "tails": "Laplace modes taken for normal",
    "missing": "a mode of 2% left out",
}


def faulty(fault, d, n=300):
    """A model, and rows that it is wrong for."""
    truth = model = four_modes(d)
    noise = torch.randn(n, d)
    if fault == "weight":
        model = replace(truth, weights=torch.tensor([1.6, 1.0, 1.0, 1.0]))
    elif fault == "wide":
        model = replace(truth, spread=SPREAD * (1.1 if d == 2 else 1.035))
    elif fault == "moved":
        model = replace(truth, means=truth.means.clone())
        model.means[0, 0] += 0.4 * SPREAD
    elif fault == "correlated":
        noise[:, 1] = 0.3 * noise[:, 0] + math.sqrt(1 - 0.3**2) * noise[:, 1]
    elif fault == "tails":
        noise[:, :2] = torch.distributions.Laplace(0.0, 0.5**0.5).sample((n, 2))
    elif fault == "missing":
        means = torch.cat([truth.means, truth.means.mean(0, keepdim=True)])
        truth = Mixture(means, torch.tensor([0.245] * 4 + [0.02]))
    return model, truth.sample(n, noise)


def power(fault, d, device):
    model, x = faulty(fault, d)
    x = x.to(device)

    def score(noised):
        exact = replace(model, means=model.means.to(noised))
        return -exact.noise(noised, torch.full_like(noised[:, 0], 0.1)) / 0.1

    return {
        "denoiser": criticize(Denoiser(model.noise, schedule="sigma"), x).pvalue,
        "draws": criticize(Sampler(lambda n: model.sample(n)), x).pvalue,
        "ksd": KSDTest(Score(score))(x + 0.1 * torch.randn_like(x)).pvalue,
    }


def report_power(arguments):
    results = simulate(power, {(fault, d): 100 for fault in FAULTS for d in (2, 16)}, arguments)
    rows = [(FAULTS[f], d, *map(rate, found.values())) for (f, d), found in results.items()]
    means = [sum(row[column] for row in rows) / len(rows) for column in (2, 3, 4)]
    header = ("fault, n = 300", "d", "Denoiser", "exact draws", "KSDTest at σ = 0.1")
    print_table(header, [*rows, ("mean", "", *means)])


class SmallNetwork(nn.Module):
    def __init__(self, d):
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(d + 1, 96), nn.SiLU(), nn.Linear(96, 96), nn.SiLU(), nn.Linear(96, d)
        )

    def forward(self, noised, sigma):
        sigma = sigma[:, None]
        return self.layers(torch.cat([noised / (2 + sigma**2).sqrt(), sigma.log() / 2], 1))


def checkpoints(name, network, loss, steps, learning_rate):
    """The network after each of these numbers of steps. It is trained once, and kept on disk."""
    path = CHECKPOINTS / f"{name}_{'_'.join(map(str, steps))}.pt"
    if not path.exists():
        optimizer = torch.optim.Adam(network.parameters(), learning_rate)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps[-1])
        states = []
        for step in range(1, steps[-1] + 1):
            optimizer.zero_grad()
            loss().backward()
            optimizer.step()
            decay.step()
            if step in steps:
                states.append(copy.deepcopy(network.state_dict()))
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(states, path)
    for step, state in zip(steps, torch.load(path), strict=True):
        network.load_state_dict(state)
        yield step


def follow_mixture(d, steps):
    torch.manual_seed(d)
    mixture, network, times = four_modes(d), SmallNetwork(d), (0.05, 10.0)
    width = math.log(times[1] / times[0])

    def noised(n):
        sigma, noise = times[0] * (width * torch.rand(n)).exp(), torch.randn(n, d)
        return mixture.sample(n) + sigma[:, None] * noise, sigma, noise

    def loss():
        points, sigma, noise = noised(256)
        return (network(points, sigma) - noise).square().mean()

    x, (points, sigma, _) = mixture.sample(1000), noised(50_000)
    rows = []
    for step in checkpoints(f"mixture{d}", network, loss, steps, 3e-3):
        report = criticize(Denoiser(network, schedule="sigma", times=times), x, rng=0)
        with torch.no_grad():
            gaps = network(points, sigma) - mixture.noise(points, sigma)
        true = width * float(gaps.square().sum(1).mean())
        rows.append((step, true, report.excess_loss, report.excess_loss_error))
    print_table((f"steps, d = {d}", "true excess", "excess_loss", "its error"), rows)
    _, true, found, errors = zip(*rows, strict=True)
    overshoot = max((f - t) / e for t, f, e in zip(true, found, errors, strict=True))
    print(f"\nSpearman {spearmanr(true, found)[0]:.3f}; at most {overshoot:+.1f} errors above")


def small_unet(channels=1, widths=(16, 32)):
    from diffusers import DDPMScheduler, UNet2DModel

    unet = UNet2DModel(
        in_channels=channels,
        out_channels=channels,
        layers_per_block=1,
        block_out_channels=widths,
        down_block_types=("DownBlock2D",) * len(widths),
        up_block_types=("UpBlock2D",) * len(widths),
        norm_num_groups=4,
        add_attention=False,
    )
    return unet, DDPMScheduler()


def digits_checkpoints(steps):
    """The U-Net, its scheduler, the held-out images, and an iterator that loads each checkpoint."""
    from sklearn.datasets import load_digits

    torch.manual_seed(0)
    images = torch.tensor(load_digits().images, dtype=torch.float32)[:, None] / 8 - 1
    held_out, training = images[torch.randperm(len(images))].tensor_split([300])
    unet, scheduler = small_unet()

    def loss():
        return denoising_loss(unet, scheduler, training[torch.randint(len(training), (32,))])

    return unet, scheduler, held_out, checkpoints("digits", unet, loss, steps, 3e-3)


def denoising_loss(unet, scheduler, images, generator=None):
    noise = torch.randn(images.shape, generator=generator)
    times = torch.randint(1000, (len(images),), generator=generator)
    return (unet(scheduler.add_noise(images, noise, times), times).sample - noise).square().mean()


def digits_steps(arguments):
    return (5, 10, 20) if arguments.quick else (25, 50, 100, 200, 400, 700, 1000, 1500)


def report_excess(arguments):
    for d in (2, 16):
        steps = (25, 50, 100, 200, 400, 800, 1600, 3200, 6400)
        follow_mixture(d, steps[:3] if arguments.quick else steps)
    unet, scheduler, images, steps = digits_checkpoints(digits_steps(arguments))
    rows = []
    for step in steps:
        report = criticize(Denoiser(unet, schedule=scheduler), images, rng=0)
        with torch.no_grad():
            same = torch.Generator().manual_seed(0)
            loss = sum(float(denoising_loss(unet, scheduler, images, same)) for _ in range(10)) / 10
        rows.append((step, loss, report.excess_loss, report.excess_loss_error))
    print_table(("steps, digits", "held-out loss", "excess_loss", "its error"), rows)
    print(f"\nSpearman {spearmanr([row[1] for row in rows], [row[2] for row in rows])[0]:.3f}")


def report_cost(arguments):
    from diffusers import DDIMScheduler

    unet, scheduler, images, steps = digits_checkpoints(digits_steps(arguments))
    list(steps)
    images = images[: 20 if arguments.quick else 200]
    spent = {"rows": 0, "seconds": 0.0}

    def timed(net, noised, times):
        start = time.process_time()
        output = net(noised, times)
        spent["seconds"] += time.process_time() - start
        spent["rows"] += len(noised)
        return output

    def draw(net, n):
        solver = DDIMScheduler()
        solver.set_timesteps(50)
        x = torch.randn(n, *images.shape[1:])
        for t in solver.timesteps:
            noise = torch.cat([net(part, t).sample for part in x.split(500)])
            x = solver.step(noise, t, x).prev_sample
        return x

    seconds = []
    for model in Denoiser(unet, timed, schedule=scheduler), Sampler(unet, draw):
        start = time.process_time()
        criticize(model, images, rng=0)
        seconds.append(time.process_time() - start)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        peak = pool.submit(peak_memory, 50 if arguments.quick else 1000).result()
    rows = [
        ("forward passes a row, with the finding", spent["rows"] / len(images)),
        (f"CPU seconds for {len(images)} digits", seconds[0]),
        ("times faster than with a 50-step sampler", seconds[1] / seconds[0]),
        ("share of the call outside the network", 1 - spent["seconds"] / seconds[0]),
        ("GB of memory for 3×64×64 images, n = 1,000", peak),
    ]
    print_table(("cost", ""), rows)


def kilobytes(name):
    """On Linux. `getrusage` would count the peak of the process that started this one."""
    return int(re.search(rf"{name}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


def peak_memory(n):
    """Beyond the images and the network, in a fresh process. The model is wrong, so all runs."""
    network, images = nn.Conv2d(3, 3, 3, padding=1), torch.randn(n, 3, 64, 64)
    before = kilobytes("VmRSS")
    criticize(Denoiser(network, lambda net, noised, t: net(noised), schedule="flow"), images)
    return (kilobytes("VmHWM") - before) * 1024 / 1e9


SECTIONS = {
    "level": report_level,
    "power": report_power,
    "excess": report_excess,
    "cost": report_cost,
}

if __name__ == "__main__":
    arguments = options(__doc__, simulation=True, sections=SECTIONS)
    for section in arguments.only:
        SECTIONS[section](arguments)
