"""Draw coverage.png, the picture on the home page and in the README. It takes a few minutes.

Each sample has 100 normal observations, whose mean is fitted under the constraint that it is not
negative. Every true mean gets the same errors, so that the curves are smooth.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image

import cmlstats as cml

SAMPLES, ROWS = 1000, 100
DISTANCES = [0.05, 0.5, 1, 1.5, 2, 2.5, 3]  # of the truth from the bound, in standard errors


def covers(errors, truth):
    res = cml.Linear(pd.Series(truth + errors)).fit(constraints="Intercept >= 0")
    limits = {"Wald": res.conf_int(limits="wald"), "default": res.conf_int()}
    return {name: table.iloc[0, 0] <= truth <= table.iloc[0, 1] for name, table in limits.items()}


def simulate():
    samples = np.random.default_rng(0).normal(size=(SAMPLES, ROWS))
    shares = [
        pd.DataFrame(covers(errors, distance / ROWS**0.5) for errors in samples).mean()
        for distance in DISTANCES
    ]
    return 100 * pd.DataFrame(shares, DISTANCES)


def draw(coverage, path):
    figure, ax = plt.subplots(figsize=(6.4, 2.7), dpi=160, layout="constrained")
    ax.axhline(95, color="0.5", linestyle=":", linewidth=1)
    ax.plot(coverage["default"], "o-", markersize=4, label="cmlstats: conf_int()")
    ax.plot(coverage["Wald"], "s--", markersize=4, label="Wald: estimate ± 2 standard errors")
    ax.set_title("How often do 95% limits cover the truth?", loc="left")
    ax.set_xlabel("distance of the truth from the bound, in standard errors")
    ax.set(ylabel="% of samples", ylim=(45, 100), yticks=[50, 65, 80, 95])
    ax.spines[["top", "right"]].set_visible(False)
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path)
    Image.open(path).convert("RGB").quantize(64).save(path, optimize=True)


if __name__ == "__main__":
    coverage = simulate()
    print(coverage.round(1))
    draw(coverage, Path(__file__).with_name("coverage.png"))
