"""The comparison of solvers, and recovery against n, of the chapter on spectral methods for L0 regression."""

from replicate import fit, found, main, means, unscreened  # isort: skip
import numpy as np

from l0reg import CD, L0, NSPG, Holdout
from l0reg.datasets import simulate
from l0reg.search.penalised.l0 import L0Method
from l0reg.search.penalised.plan import plan_penalty, plan_solver
from l0reg.search.penalised.screening import SizeCap
from l0reg.solvers.state.fit import Fit

SOLVERS = {
    '`"cd"`': CD(),
    '`"nspg"`': NSPG(),
    '`"nspgh"`': NSPG("hybrid"),
    '`"vmnspg"`': NSPG("diagonal"),
    '`"nspg+cd"`': NSPG(cd=True),
    '`"cd"`, exchanges': CD(exchanges=True),
    '`"nspg"`, exchanges': NSPG(exchanges=True),
    '`"nspg+cd"`, exchanges': NSPG(cd=True, exchanges=True),
}
#: The structure, its correlation, p, the true size and the SNR; then each n, with the chapter's claim.
RECOVERY = {
    ("toeplitz", 0.5, 2000, 100, 10): {400: "", 600: "", 800: "Nearly 1"},
    ("equal", 0.9, 1000, 20, 5): {250: "About 0.95", 800: ""},
}


def draw(n, structure, rho, p, size, snr, seed):
    return simulate(
        n, p, size, correlation=rho, structure=structure, normalize=True, snr=snr, random_state=seed
    )


def similarity(coef, data):
    return found(coef, data) / max(np.count_nonzero(coef), len(data.support))


def from_a_random_start(data, seed):
    """Each solver's objective, similarity and iterations. No public option sets a start."""
    (n, p), size, rng = data.X.shape, len(data.support), np.random.default_rng([seed, 1])
    workspace, lipschitz = unscreened(data)
    alpha = np.abs((data.y - data.y.mean()) @ data.X / n).max() ** 2 / (4 * lipschitz)
    start = Fit(rng.choice(p, size, replace=False), np.c_[0, rng.random((1, size))], 0, 0, 0)
    results = []
    for solver in SOLVERS.values():
        penalty = plan_penalty(L0())
        method = L0Method(workspace, 0.0, penalty, plan_solver(solver, penalty, False))
        end = method.solve(start, alpha, SizeCap(), False).fit
        results.append([end.objective, similarity(np.isin(np.arange(p), end.terms), data), end.n_iter])
    auto = fit(data, penalty="l0", alpha=alpha)
    results = np.array([*results, [auto.path["objective"].iloc[0], similarity(auto.coef, data), np.nan]])
    results[:, 0] /= results[0, 0]
    return results


def solvers(count):
    runs = [
        np.hstack(
            [from_a_random_start(draw(500, "toeplitz", 0.5, 2000, 100, snr, seed), seed) for snr in (10, 300)]
        )
        for seed in range(count)
    ]
    measures = ["Similarity", "Iterations"]
    rows = [["Solver", "SNR 10: objective", *measures, "SNR 300: objective", *measures]]
    for name, run in zip([*SOLVERS, '`"auto"`'], np.swapaxes(runs, 0, 1), strict=True):
        rows.append([name, *("" if "nan" in cell else cell for cell in means(run, 3, 2, 0, 3, 2, 0))])
    return rows


def recovery(count):
    methods = {name: solver for name, solver in SOLVERS.items() if solver.exchanges} | {'`"auto"`': "auto"}
    rows = [["Design", "n", "Chapter", *methods]]
    for design, claims in RECOVERY.items():
        for n, claim in claims.items():
            runs = []
            for seed in range(count):
                data = draw(n, *design, seed)
                other = data.draw(n)
                options = {"penalty": "l0", "ridge": 0, "max_size": 3 * len(data.support) // 2}
                options["criterion"] = Holdout((other.X, other.y))
                models = [fit(data, solver=solver, **options) for solver in methods.values()]
                runs.append([similarity(model.coef, data) for model in models])
            rows.append([f"{design[0].title()} {design[1]}", n, claim, *means(runs, *[2] * len(methods))])
    return rows


if __name__ == "__main__":
    main(__doc__, {"spectral-solvers": (solvers, 20), "spectral-recovery": (recovery, 5)})
