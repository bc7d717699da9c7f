"""The iteration counts, and Tables 1 to 4 at SNR 3, of Yang, Asgharian and Bhatnagar, "Accelerated gradient
methods for sparse statistical learning with nonconvex penalties".
"""

from functools import partial

from replicate import fit, found, main, means, relative_error, unscreened  # isort: skip
import numpy as np

from l0reg import AG, Holdout
from l0reg.datasets import simulate
from l0reg.solvers.proximal.accelerated import Accelerated
from l0reg.solvers.proximal.penalties import McpPenalty, ScadPenalty

TAUS = (0.1, 0.5, 0.9)
#: The means and variances of the five blocks of coefficients.
BLOCKS = {
    "gaussian": ([0.5, 5, 10, 20, 50], [1, 2, 3, 4, 5]),
    "binomial": ([0.5, 0.5, -0.5, -0.5, 1], [1] * 5),
}
#: For each tau, the error and PPV of AG, then those of ncvreg.
PAPER = {
    ("gaussian", "scad"): [
        (0.050, 0.68, 0.052, 0.28),
        (0.156, 0.55, 0.156, 0.31),
        (2.075, 0.33, 2.087, 0.28),
    ],
    ("gaussian", "mcp"): [(0.049, 0.84, 0.048, 0.51), (0.169, 0.73, 0.161, 0.51), (1.997, 0.51, 1.920, 0.37)],
    ("binomial", "scad"): [
        (0.556, 0.88, 0.603, 0.24),
        (0.656, 0.86, 0.682, 0.27),
        (0.839, 0.77, 0.813, 0.27),
    ],
    ("binomial", "mcp"): [(0.555, 0.91, 0.605, 0.43), (0.654, 0.89, 0.674, 0.45), (0.834, 0.81, 0.825, 0.40)],
}
MOMENTA = ("optimal", "ghadimi-lan", "none")
MOST_ITERATIONS = 2000


def draw(n, family, tau, snr, seed):
    centres, variances = np.repeat(BLOCKS[family], 10, axis=1)
    return simulate(
        n,
        2050,
        family=family,
        correlation=tau,
        normalize=True,
        snr=snr,
        positions=[510 * block + j for block in range(5) for j in range(10)],
        coef=lambda rng, size: rng.normal(centres, np.sqrt(variances)),
        random_state=seed,
    )


def recover(data, validation, penalty, solver):
    standard = (data.X - data.X.mean(axis=0)) / data.X.std(axis=0)
    # The grid's last value, 0, has no unique fit with more columns than rows.
    alphas = np.linspace(np.abs(data.y @ standard).max() / len(data.y), 0, 50)[:-1]
    model = fit(data, penalty=penalty, alpha=alphas, solver=solver, criterion=validation)
    return relative_error(model, data) ** 2, found(model.coef, data) / max(model.size, 1)


def recovery(family, count):
    # The paper has no restarts, and without them the default tolerance takes very long to reach.
    published = AG(restart=False, tol=1e-4, max_iter=MOST_ITERATIONS)
    header = ["Penalty", "tau", "Paper, AG", "Paper, ncvreg", "`AG`", '`"auto"`', '`"auto"`, `snr=9`']
    rows = [header]
    for penalty in ("scad", "mcp"):
        for tau, paper in zip(TAUS, PAPER[family, penalty], strict=True):
            runs = [[], [], []]
            for seed in range(count):
                for run, (snr, solver) in zip(runs, [(3, published), (3, "auto"), (9, "auto")], strict=True):
                    data = draw(1000, family, tau, snr, seed)
                    other = data.draw(1000)
                    run.append(recover(data, Holdout((other.X, other.y)), penalty, solver))
            theirs = ["{:.3f}; {:.2f}".format(*pair) for pair in (paper[:2], paper[2:])]
            rows.append([penalty.upper(), tau, *theirs, *("; ".join(means(run, 3, 2)) for run in runs)])
    return rows


def objective_after(workspace, lipschitz, penalty, momentum, steps):
    """From zero. The kernel is run directly, because a fit screens the columns and so changes the steps."""
    method = Accelerated(workspace, workspace.working, 0, lipschitz, AG(momentum, restart=False))
    method.load(np.zeros((1, workspace.working.n_columns)))
    method.solve(penalty, steps)
    return method.fit(penalty).objective


def steps_to_reach(objective, target):
    """To within a tenth, by doubling and then bisection."""
    low, high = 0, 16
    while objective(high) > target:
        if high == MOST_ITERATIONS:
            return high
        low, high = high, min(2 * high, MOST_ITERATIONS)
    while high - low > max(high // 10, 1):
        middle = (low + high) // 2
        low, high = (middle, high) if objective(middle) > target else (low, middle)
    return high


def iterations(count):
    rows = [["Penalty", "tau", "Their settings", "Ghadimi and Lan's", "Proximal gradient"]]
    for name, penalty in {"SCAD": ScadPenalty(0.5, 3.7), "MCP": McpPenalty(0.5, 3)}.items():
        for tau in TAUS:
            runs = []
            for seed in range(count):
                workspace, lipschitz = unscreened(draw(200, "gaussian", tau, 3, seed))
                methods = [partial(objective_after, workspace, lipschitz, penalty, each) for each in MOMENTA]
                target = min(method(MOST_ITERATIONS) for method in methods) + np.exp(3)
                runs.append([steps_to_reach(method, target) for method in methods])
            rows.append([name, tau, *means(runs, 0, 0, 0)])
    return rows


if __name__ == "__main__":
    main(
        __doc__,
        {
            "yang-iterations": (iterations, 3),
            "yang-linear": (partial(recovery, "gaussian"), 6),
            "yang-logistic": (partial(recovery, "binomial"), 6),
        },
    )
