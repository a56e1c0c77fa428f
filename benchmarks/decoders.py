"""How often the report names exactly the decoder's settings that differ from the declared ones.

The tokens are drawn from random laws by transformers' own logits processors.
"""

import torch
from common import options, print_table, simulate

from language_models import draw
from torchksd import criticize
from torchksd.families import Autoregressive

PLAIN = {"temperature": 1.0, "top_k": 0, "top_p": 1.0, "min_p": 0.0}
SERVER = {"temperature": 0.8, "top_p": 0.9}
CASES = [  # as drawn, and as declared
    (SERVER, SERVER),
    (SERVER, {}),
    ({"top_p": 0.9}, SERVER),
    ({}, SERVER),
    (SERVER | {"top_k": 50}, SERVER),
    ({"top_k": 40}, {"top_k": 50}),
    ({"top_p": 0.95}, {"top_p": 0.9}),
    ({}, {"top_k": 50}),
    ({"top_p": 0.98}, {}),
    ({"temperature": 1.2, "min_p": 0.05}, {}),
]


def run(case, device):
    used, declared = CASES[case]
    logits = torch.randn(20, 50, 400, device=device)
    logits *= 1.5 + 3 * torch.rand(20, 50, 1, device=device)
    report = criticize(Autoregressive(logits, **declared), draw(logits, **used), n_resamples=199)
    truth, given = PLAIN | used, PLAIN | declared
    found = {"rejects": report.reject, "names them": False, "covers": False}
    for fault in report.faults:
        if fault.kind == "decoder":
            found["names them"] = fault.remedy.keys() == {n for n in PLAIN if truth[n] != given[n]}
            low, high = (fault.expected + end for end in fault.interval)
            first = next(iter(fault.remedy))  # the interval is that setting's
            value = truth[first] or (logits.shape[2] if first == "top_k" else 0.0)
            found["covers"] = low - 1e-9 <= value <= high + 1e-9
    return found | {"another fault": any(fault.kind != "decoder" for fault in report.faults)}


def main():
    arguments = options(__doc__, simulation=True)
    results = simulate(run, {(case,): 20 for case in range(len(CASES))}, arguments)
    rows = [
        [*CASES[case], *(f"{sum(each)}/{len(each)}" for each in found.values())]
        for (case,), found in results.items()
    ]
    print_table(["drawn with", "declared", *results[0,]], rows)


if __name__ == "__main__":
    main()
