"""Tables 1 to 3 and the iteration counts of Li, Jiao, Lu and Kang, "A data-driven line search rule for
support recovery in high-dimensional data analysis". Table 3 needs the LIBSVM files.
"""

from dataclasses import replace

from replicate import accuracy, fit, found, main, means, relative_error  # isort: skip
import numpy as np

from l0reg import SDARL, l0glm
from l0reg.datasets import fetch_libsvm, simulate

RHOS = (0.2, 0.5, 0.8)
#: By rho. The paper's standard deviations are divided by 10, for its 100 replications.
LINEAR = {
    0.2: {"SDARL": ["0.86 (0.01)", "1.000", "0.000"], "ASDARL": ["0.86 (0.01)", "1.000", "0.000"]},
    0.5: {"SDARL": ["75.0 (9.9)", "0.972", "0.028"], "ASDARL": ["4.14 (2.89)", "1.000", "0.150"]},
    0.8: {"SDARL": ["8.21 (2.66)", "0.995", "0.005"], "ASDARL": ["0.78 (0.03)", "1.000", "0.070"]},
}
LOGISTIC = {
    0.2: ["92.1 (0.5)", "0.65 (0.02)", "0.718", "0.282"],
    0.5: ["92.5 (0.5)", "0.73 (0.02)", "0.709", "0.291"],
    0.8: ["91.6 (0.6)", "0.84 (0.01)", "0.687", "0.313"],
}
#: The training file, the test file, and the accuracy and size for SDARL and for ASDARL.
REAL = {
    "duke": ("duke.tr", "duke.val", (100, 9), (100, 9)),
    "colon, training rows": ("colon-cancer", "colon-cancer", (100, 6), (100, 5)),
    "leukemia": ("leu", "leu.t", (91.2, 12), (91.2, 12)),
    "madelon": ("madelon", "madelon.t", (52.2, 52), (54.5, 14)),
    "splice": ("splice", "splice.t", (52.6, 28), (74.7, 11)),
}


def draw(n, p, size, family, rho, structure, seed):
    least = 5 * np.sqrt(2 * np.log(p) / n) if structure == "banded" else 1
    return simulate(
        n,
        p,
        size,
        family,
        correlation=rho,
        structure=structure,
        normalize=True,
        positions="random",
        coef=lambda rng, size: rng.uniform(least, 100 * least, size),
        intercept=float(family == "gaussian"),
        random_state=seed,
    )


def split(data):
    """Four fifths of the rows for training, and the rest."""
    cut = 4 * len(data.y) // 5
    parts = slice(cut), slice(cut, None)
    return [replace(data, X=data.X[rows], y=data.y[rows], eta=data.eta[rows]) for rows in parts]


def discoveries(model, data):
    true = found(model.coef, data)
    return true / len(data.support), 1 - true / model.size if model.size else 0


def linear(count):
    methods = {
        '`"sdarl"`, size 100': {"solver": "sdarl", "size": 100},
        '`"sdarl"`, HBIC': {"solver": "sdarl", "size": [50, 100, 150], "criterion": "hbic"},
        '`"auto"`, size 100': {"size": 100},
        "Defaults": {},
    }
    rows = [["rho", "Method", "Relative error x 1000", "True found", "False among selected"]]
    for rho in RHOS:
        runs = {name: [] for name in methods}
        for seed in range(count):
            data = draw(800, 5000, 100, "gaussian", rho, "banded", seed)
            for name, options in methods.items():
                model = fit(data, **options)
                runs[name].append([1000 * relative_error(model, data), *discoveries(model, data)])
        rows += [[rho, f"Paper, {name}", *cells] for name, cells in LINEAR[rho].items()]
        rows += [[rho, name, *means(runs[name], 2, 3, 3)] for name in methods]
    return rows


def logistic(count):
    methods = {
        '`"sdarl"`, size 10': {"solver": "sdarl", "size": 10},
        "`SDARL(tau=n)`, size 10": {"solver": SDARL(tau=240), "size": 10},
        '`"auto"`, size 10': {"size": 10},
        "Defaults": {},
    }
    rows = [["rho", "Method", "Accuracy, %", "Relative error", "True found", "False among selected"]]
    for rho in RHOS:
        runs = {name: [] for name in methods}
        for seed in range(count):
            train, test = split(draw(300, 5000, 10, "binomial", rho, "banded", seed))
            for name, options in methods.items():
                model = fit(train, **options)
                scores = accuracy(model, test.X, test.y), relative_error(model, train)
                runs[name].append([*scores, *discoveries(model, train)])
        rows.append([rho, "Paper, SDARL and ASDARL", *LOGISTIC[rho]])
        rows += [[rho, name, *means(runs[name], 1, 2, 3, 3)] for name in methods]
    return rows


def iterations(count):
    sizes = (5, 20, 35, 50)
    rows = [["Model", "rho", "Paper", *(f"K = {size}" for size in sizes)]]
    for rho, claim in zip(RHOS, ["up to about 5", "up to about 5", "at most 10"], strict=True):
        runs = [
            [
                fit(
                    draw(500, 1000, size, "gaussian", rho, "toeplitz", seed), size=size, solver="sdarl"
                ).n_iter
                for size in sizes
            ]
            for seed in range(count)
        ]
        rows.append(["Linear", rho, claim, *means(runs, *[1] * len(sizes))])
    for rho in RHOS:
        steps, correct = np.zeros((2, count, len(sizes)))
        for seed, k in np.ndindex(steps.shape):
            train, test = split(draw(300, 5000, sizes[k], "binomial", rho, "toeplitz", seed))
            model = fit(train, size=sizes[k], solver=SDARL(tau=len(train.y)))
            steps[seed, k], correct[seed, k] = model.n_iter, accuracy(model, test.X, test.y)
        rows.append(["Logistic", rho, "below 11", *means(steps, *[1] * len(sizes))])
        rows.append(["Its accuracy, %", rho, "above 80", *means(correct, *[1] * len(sizes))])
    return rows


def real(_):
    header = ["Data", "Test rows", "Paper, SDARL", "Ours, that size", "Paper, ASDARL", "Ours, HBIC"]
    rows = [[*header, "Defaults", '`criterion="cv"`']]
    for name, (train_name, test_name, fixed, adaptive) in REAL.items():
        train, test = fetch_libsvm(train_name), fetch_libsvm(test_name)
        cells, solver = [], SDARL(tau=len(train))
        for options in (
            {"solver": solver, "size": fixed[1]},
            {"solver": solver, "criterion": "hbic"},
            {},
            {"criterion": "cv"},
        ):
            model = l0glm("y ~ .", train, "binomial", n_jobs=1, progress=False, **options)
            correct = accuracy(model, test, test["y"])
            error = np.sqrt(correct * (100 - correct) / len(test))
            cells.append(f"{correct:.1f} ({error:.1f}); {model.size}")
        theirs = ["{}; {}".format(*figures) for figures in (fixed, adaptive)]
        rows.append([name, len(test), theirs[0], cells[0], theirs[1], *cells[1:]])
    return rows


if __name__ == "__main__":
    main(
        __doc__,
        {
            "li-linear": (linear, 20),
            "li-logistic": (logistic, 30),
            "li-iterations": (iterations, 10),
            "li-real": (real, None),
        },
    )
