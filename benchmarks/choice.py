"""Choice models: coverage at and near their boundaries, and speed and memory beside xlogit.

    OMP_NUM_THREADS=1 python benchmarks/choice.py [--samples 400] [--only nested mixed]

Every fit has the default settings. "Rejects" is the summary's test at 5%, so its size where the
truth is on the boundary. A sample without limits counts as not covered. The timings need xlogit,
are of CPU time, and include building our model and its standard errors.
"""

import argparse
import time
import tracemalloc
import warnings
from functools import partial

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from monte_carlo import header, row
from scipy import special
from timing import duration, hardware, race

import cmlstats as cml

KEYS = {"case": "case", "alternative": "option"}
NESTS = {"first": [0, 1], "second": [2, 3]}


def layout(rng, persons, cases, columns, width=4):
    size = persons * cases * width
    data = pd.DataFrame(rng.normal(size=(size, columns))).add_prefix("x")
    case, option = np.divmod(np.arange(size), width)
    return data.assign(case=case, option=option, person=case // cases)


def with_choices(data, log_chances, rng):
    utility = log_chances + rng.gumbel(size=log_chances.shape)
    return data.assign(chosen=1 * (utility == utility.max(axis=1, keepdims=True)).ravel())


def nested_sample(rng, scales, cases=1000):
    data, scales = layout(rng, cases, 1, 2), np.array(scales)[:, None]
    index = (data.x0 - 0.5 * data.x1).to_numpy().reshape(cases, 2, 2) / scales
    inclusive = special.logsumexp(index, axis=2, keepdims=True)
    return with_choices(data, (index + (scales - 1) * inclusive).reshape(cases, 4), rng)


def mixed_sample(rng, deviations, persons, cases):
    data, order = layout(rng, persons, cases, len(deviations)), len(deviations)
    tastes = (-0.5) ** np.arange(order) + rng.normal(size=(persons, order)) * deviations
    utility = (data.iloc[:, :order].to_numpy() * tastes[data.person]).sum(axis=1)
    return with_choices(data, utility.reshape(-1, 4), rng)


def judged(res, truths, with_test):
    """Whether it converged, each quantity's limits cover, and the summary's test rejects."""
    if not res.converged:
        return [0] * (2 + len(truths))
    table, values = res.estimate(list(truths)), np.array(list(truths.values()))
    covered = (table.lower <= values + 1e-12) & (values - 1e-12 <= table.upper)
    return [1, *covered, res.specification_test().pvalue < 0.05 if with_test else np.nan]


def nested_trial(scales, seed):
    warnings.simplefilter("ignore")
    data = nested_sample(np.random.default_rng(seed), scales)
    res = cml.NestedLogit.from_formula("chosen ~ x0 + x1", data, nests=NESTS, **KEYS).fit()
    return judged(res, {"lambda[first]": scales[0], "x0": 1, "x1 / x0": -0.5}, min(scales) == 1)


def mixed_trial(deviations, persons, cases, seed):
    warnings.simplefilter("ignore")
    data = mixed_sample(np.random.default_rng(seed), deviations, persons, cases)
    random = ["x0", "x1"][: 1 + bool(deviations[1])]
    res = cml.MixedLogit.from_formula(
        "chosen ~ x0 + x1", data, random=random, panel="person", case_formula="~ 0", **KEYS
    ).fit()
    truths = {"cov[x0,x0]": deviations[0] ** 2, "x0": 1, "x1 / x0": -0.5}
    return judged(res, truths, not any(deviations))


def rates(trial, cell, given):
    jobs = (delayed(trial)([cell, k]) for k in range(given.samples))
    means = np.mean(Parallel(given.jobs)(jobs), axis=0)
    return [str(given.samples), *("" if np.isnan(each) else f"{100 * each:.1f}" for each in means)]


def nested(given):
    print("\nNested logit: 1,000 cases, two nests of two. Percentages.")
    header("Lambdas", "Samples", "Converged", "First lambda", "Coefficient", "Ratio", "Rejects")
    for cell, scales in enumerate([(1, 1), (1, 0.6), (0.95, 1), (0.85, 1)]):
        row(f"{scales[0]}, {scales[1]}", *rates(partial(nested_trial, scales), cell, given))


def mixed(given):
    print("\nMixed logit: four alternatives. The second taste is fixed unless it has a deviation.")
    names = ("Samples", "Converged", "First deviation", "Its mean", "Ratio", "Rejects")
    header("Persons x cases", "Deviations", *names)
    cells = [(200, 5, (sd, 0)) for sd in (0, 0.2, 0.4)] + [(1000, 1, (0, 0))]
    beside = [(150, 5, (0, 0.7)), (50, 25, (0, 2.5))]
    for cell, (persons, cases, deviations) in enumerate([*cells, *beside], 10):
        found = rates(partial(mixed_trial, deviations, persons, cases), cell, given)
        row(f"{persons:,} x {cases}", ", ".join(map(str, deviations)), *found)


def peak_memory(run):
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return f"{peak / 1e6:.0f} MB"


def in_xlogit(model, data, columns, **keywords):
    x, y = data[columns].to_numpy(), data.chosen.to_numpy()
    model.fit(x, y, columns, data.option.to_numpy(), data.case.to_numpy(), verbose=0, **keywords)
    return model


def logit_in_xlogit(data, columns, constants):
    import xlogit

    return in_xlogit(xlogit.MultinomialLogit(), data, columns, fit_intercept=constants)


def logit_from_arrays(data, columns, constants):
    labels = {argument: data[name].to_numpy() for argument, name in KEYS.items()}
    y, x, z = data.chosen.to_numpy(), data[columns].to_numpy(), np.ones((len(data), 1 * constants))
    return cml.ConditionalLogit(y, x, case_formula=z, **labels).fit()


def logit_from_formula(data, columns, constants):
    formula, keys = f"chosen ~ {' + '.join(columns)}", {"case_formula": f"~ {1 * constants}"}
    return cml.ConditionalLogit.from_formula(formula, data, **keys, **KEYS).fit()


LOGITS = (logit_in_xlogit, logit_from_arrays, logit_from_formula)


def logit(given):
    print(f"\nConditional logit: 100,000 cases of four alternatives. {hardware()}")
    names = ("xlogit", "Arrays", "Ratio", "Formula", "Ratio", "Largest gap / se", "Memory")
    header("Attributes", "Constants", *names)
    for count, constants in ((3, False), (3, True), (6, True)):
        data = mixed_sample(np.random.default_rng(0), [0] * count, 100_000, 1)
        columns = list(data.columns[:count])
        runs = [partial(each, data, columns, constants) for each in LOGITS]
        (theirs, *ours), (peer, _, res) = race(*runs, seconds=0, least=5, clock=time.process_time)
        gaps = (pd.Series(peer.coeff_, peer.coeff_names) - res.params) / res.bse
        times = [text for each in ours for text in (duration(each), f"{theirs / each:.1f}")]
        last = f"{gaps[columns].abs().max():.0e}", peak_memory(runs[2])
        row(str(count), "yes" if constants else "no", duration(theirs), *times, *last)


def timed(run):
    start, value = time.process_time(), run()
    return time.process_time() - start, value


def speed(given):
    """xlogit's draws are doubled until it is within a twentieth of a standard error."""
    import xlogit

    print(f"\nMixed logit. Errors are the largest, in standard errors. {hardware()}")
    names = ("Draws", "Error", "Time", "Memory", "xlogit: draws", "Error", "Time", "Ratio")
    header("Persons x cases", "Tastes", *names)
    cells = (2000, 1, 2, 0.8), (300, 8, 2, 0.8), (150, 6, 3, 0.8), (100, 24, 3, 2), (200, 12, 6, 1)
    for persons, cases, order, deviation in cells:
        data = mixed_sample(np.random.default_rng(1), [deviation] * order, persons, cases)
        columns = list(data.columns[:order])
        keys = {**KEYS, "random": columns, "panel": "person", "case_formula": "~ 0"}
        build = partial(
            cml.MixedLogit.from_formula, f"chosen ~ {' + '.join(columns)}", data, **keys
        )

        def ours(build=build):
            return build().fit()

        memory, (seconds, res) = peak_memory(ours), timed(ours)
        exact = build(draws=8 * res.n_draws, max_draws=1, rng=1).fit(res.params)
        truth = np.append(exact.params[:order], np.sqrt(exact.params[order:]))
        errors = exact.bse.to_numpy() / np.append(np.ones(order), 2 * truth[order:])
        found = np.append(res.params[:order], np.sqrt(res.params[order:]))
        own = {"randvars": dict.fromkeys(columns, "n")}
        own["panels"] = data.person.to_numpy() if cases > 1 else None
        for draws in (125, 250, 500, 1000, 2000, 4000):
            run = partial(in_xlogit, xlogit.MixedLogit(), data, columns, n_draws=draws, **own)
            theirs, peer = timed(run)
            estimates = np.append(peer.coeff_[:order], np.abs(peer.coeff_[order:]))
            if (error := np.abs((estimates - truth) / errors).max()) < 0.05:
                break
        first = str(res.n_draws), f"{np.abs((found - truth) / errors).max():.3f}", duration(seconds)
        second = str(draws), f"{error:.3f}", duration(theirs), f"{theirs / seconds:.1f}"
        row(f"{persons:,} x {cases}", str(order), *first, memory, *second)


def memory(given):
    print("\nMixed logit with two tastes: the most memory taken by building it and one Hessian.")
    header("Persons x cases", "Draws", "Memory")
    for persons, cases, draws in ((100_000, 1, 512), (2, 200, 2**17)):
        data = mixed_sample(np.random.default_rng(2), [0.8, 0.8], persons, cases)
        keys = {**KEYS, "random": ["x0", "x1"], "panel": "person", "draws": draws}

        def run(data=data, keys=keys):
            model = cml.MixedLogit.from_formula("chosen ~ x0 + x1", data, **keys)
            return model.hessian(np.full(model.nparams, 0.5))

        row(f"{persons:,} x {cases}", f"{draws:,}", peak_memory(run))


def main():
    studies = {"nested": nested, "mixed": mixed, "logit": logit, "speed": speed, "memory": memory}
    parser = argparse.ArgumentParser()
    parser.add_argument("--samples", type=int, default=500)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--only", choices=studies, nargs="+", default=list(studies))
    given = parser.parse_args()
    for name in given.only:
        studies[name](given)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main()
