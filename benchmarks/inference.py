"""How often `inference()` calls an idle column significant, and how often it finds a real one.

Each run draws 100 rows of 1,000 columns with the correlation rho^|i - j|.
"""

import timing  # isort: skip

import warnings

import numpy as np
import pandas as pd

from l0reg import L0Warning, l0fit
from l0reg.datasets import simulate

#: The family, the number of real columns, their coefficient, rho, and the number of runs.
SCENARIOS = [
    ("gaussian", 5, 1.0, 0.5, 200),
    ("gaussian", 10, 0.5, 0.5, 100),
    ("gaussian", 5, 1.0, 0.9, 100),
    ("binomial", 2, 3.0, 0.5, 100),
]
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
        "Errors": (table["pvalue"].drop(real) < LEVEL).any(),
        "Real columns found": (table["pvalue"][real] < LEVEL).mean(),
        "Intervals all cover": ((table["lower"] <= truth) & (truth <= table["upper"])).all(),
        "Errors of `pvalues`": naive_error(fit, real),
        "The same, with a term too many": naive_error(l0fit(data.X, data.y, family, size=size + 1), real),
    }


def run_kept(rows, on_response, on_treatment, seed):
    """Whether an idle kept treatment is significant, when three of 200 columns bear on it and on y."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, 200))
    confounders = X[:, 1:4].sum(axis=1)
    X[:, 0] = on_treatment * confounders + rng.normal(size=rows) > 0
    fit = l0fit(X, on_response * confounders + X[:, 5] + rng.normal(size=rows), keep=[0], n_jobs=1)
    return fit.inference(1)["pvalue"]["x0"] < LEVEL, fit.pvalues["x0"] < LEVEL


def candidates():
    rows = []
    for family, size, coef, rho, count in SCENARIOS:
        shares = pd.DataFrame(
            [run(family, size, coef, rho, seed) for seed in range(count)], dtype=float
        ).mean()
        rows.append([family, f"{size} x {coef:g}", rho, count, *(f"{share:.1%}" for share in shares)])
    return timing.table(["Family", "Real columns x coefficient", "rho", "Runs", *shares.index], rows)


def kept():
    rows = []
    for scenario in KEPT:
        shares = np.mean([run_kept(*scenario, seed) for seed in range(400)], axis=0)
        rows.append([*scenario[1:], *(f"{share:.1%}" for share in shares)])
    header = ["Coefficient in the response", "In the treatment", "Errors", "Errors of `pvalues`"]
    return timing.table(header, rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", L0Warning)
    timing.publish("splitting", candidates())
    timing.publish("kept", kept())
