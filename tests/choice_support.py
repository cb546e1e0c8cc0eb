"""Data for the tests of choice models."""

import json

import numpy as np
import pandas as pd
from support import DATA

import cmlstats as cml

REFERENCE = json.loads((DATA / "choice_reference.json").read_text())
TRIPS = cml.datasets.travel_mode().eval("incair = income * (mode == 'air')")
KEYS = {"case": "trip", "alternative": "mode", "base": "car"}
FORMULA = "chosen ~ cost + wait + incair"
GROUND = {"fly": ["air"], "ground": ["train", "bus", "car"]}
PUBLIC = {"public": ["train", "bus"], "other": ["air", "car"]}


def long(name, stubs, response):
    wide = pd.read_csv(DATA / f"{name}.csv.gz").rename_axis("case").reset_index()
    data = pd.wide_to_long(wide, stubs, "case", "option", sep=".", suffix=r"\w+").reset_index()
    return data.assign(chosen=data[response] == data.option)


def simulated(persons, cases, cov, seed=0, width=4, offered=1.0):
    """Normal tastes for x0, x1 and so on, with means 1, -1, 1 and so on. The rows are shuffled."""
    rng, size, order = np.random.default_rng(seed), persons * cases * width, len(cov)
    x, case = rng.normal(size=(size, order)), np.arange(size) // width
    data = pd.DataFrame(x).add_prefix("x").assign(case=case, person=case // cases)
    data["option"] = np.array(list("abcdefgh"))[np.arange(size) % width]
    data["z"] = rng.normal(size=size // width)[case]
    tastes = rng.multivariate_normal((-1.0) ** np.arange(order), cov, persons)
    data["utility"] = (x * tastes[data.person]).sum(axis=1) + rng.gumbel(size=size)
    data = data[rng.random(size) < offered].sample(frac=1, random_state=seed)
    return data.assign(chosen=data.utility == data.groupby("case").utility.transform("max"))
