"""Saves the pictures that the README and docs/choosing.md show, from the tutorials."""

import runpy

import matplotlib.pyplot as plt
from common import FIGURES

TUTORIALS = FIGURES.parents[1] / "tutorials"

if __name__ == "__main__":
    plt.switch_backend("Agg")
    runpy.run_path(str(TUTORIALS / "old_faithful.py"))
    plt.figure(1).savefig(FIGURES / "old_faithful.png", dpi=100)
    report = runpy.run_path(str(TUTORIALS / "quickstart.py"))["report"]
    report.plot().savefig(FIGURES / "criticism.png", dpi=90)
