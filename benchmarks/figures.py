"""Saves the first figure of the Old Faithful tutorial, which docs/choosing.md shows."""

import runpy

import matplotlib.pyplot as plt
from common import FIGURES

if __name__ == "__main__":
    plt.switch_backend("Agg")
    runpy.run_path(str(FIGURES.parents[1] / "tutorials" / "old_faithful.py"))
    plt.figure(1).savefig(FIGURES / "old_faithful.png", dpi=100)
