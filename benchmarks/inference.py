"""How often `inference()` calls an idle column significant, and how often it finds a real one.

    python benchmarks/inference.py [--scenarios NAME ...] [--riboflavin FILE]

Each run draws 100 rows of 1,000 columns with the correlation rho^|i - j|.
"""

import argparse
import time
import warnings

import numpy as np
import pandas as pd

from l0reg import L0Warning, l0fit, l0glm
from l0reg.datasets import simulate

#: The family, the number of real columns, their coefficient, rho, and the number of runs.
SCENARIOS = {
    "gaussian": ("gaussian", 5, 1.0, 0.5, 200),
    "binomial": ("binomial", 2, 3.0, 0.5, 200),
    "weak": ("gaussian", 10, 0.5, 0.5, 100),
    "correlated": ("gaussian", 5, 1.0, 0.75, 100),
    "very-correlated": ("gaussian", 5, 1.0, 0.9, 100),
}
#: The rows, and the confounders' coefficients in the response and in a kept treatment.
KEPT = [(100, 0.3, 0.0), (100, 0.2, 1.0), (100, 0.3, 0.3)]
LEVEL = 0.05


def naive_error(fit, real):
    """Whether the fit's own p-values call an idle column significant. A separated fit has none."""
    try:
        pvalues = fit.pvalues
    except ValueError:
        return np.nan
    return (pvalues.drop(["Intercept", *real], errors="ignore") < LEVEL).any()


def run(family, size, coef, rho, seed):
    data = simulate(100, 1000, size, family, correlation=rho, coef=coef, random_state=seed)
    real = [f"x{j}" for j in data.support]
    fit = l0fit(data.X, data.y, family, n_jobs=1, random_state=seed, progress=False)
    table = fit.inference()
    truth = pd.Series(data.coef, fit.coef.index)[table.index]
    return {
        "error": (table["pvalue"].drop(real) < LEVEL).any(),
        "found": (table["pvalue"][real] < LEVEL).mean(),
        "all covered": ((table["lower"] <= truth) & (truth <= table["upper"])).all(),
        "naive error": naive_error(fit, real),
        "naive error, one term more": naive_error(l0fit(data.X, data.y, family, size=size + 1), real),
    }


def run_kept(rows, on_response, on_treatment, seed):
    """Whether an idle kept treatment is significant, when three of 200 columns bear on it and on y."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 200))
    confounders = X[:, 1:4].sum(axis=1)
    X[:, 0] = on_treatment * confounders + rng.normal(size=rows) > 0
    fit = l0fit(X, on_response * confounders + X[:, 5] + rng.normal(size=rows), keep=[0], n_jobs=1)
    return fit.inference(1)["pvalue"]["x0"] < LEVEL, fit.pvalues["x0"] < LEVEL


def time_riboflavin(path):
    fit = l0glm("y ~ .", pd.read_csv(path), n_jobs=1, progress=False)
    for member in (fit.inference, fit.stability):
        start = time.process_time()
        result = member()
        print(f"{member.__name__}(): {time.process_time() - start:.2f} s of one core\n{result.head(3)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenarios", nargs="*", choices=SCENARIOS, default=list(SCENARIOS))
    parser.add_argument("--riboflavin", help="a CSV file of the riboflavin data, with the response y")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", L0Warning)
    if arguments.riboflavin:
        time_riboflavin(arguments.riboflavin)
    for scenario_name in arguments.scenarios:
        *scenario, count = SCENARIOS[scenario_name]
        runs = pd.DataFrame([run(*scenario, seed) for seed in range(count)], dtype=float)
        figures = (f"{name} {runs[name].mean():.3f} (of {runs[name].count()})" for name in runs)
        print(*scenario, *figures, sep=" | ", flush=True)
    for scenario in KEPT:
        errors, naive = np.mean([run_kept(*scenario, seed) for seed in range(400)], axis=0)
        print("kept", *scenario, f"error {errors:.3f}", f"naive error {naive:.3f}", sep=" | ", flush=True)


if __name__ == "__main__":
    main()
