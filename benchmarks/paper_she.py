"""Tables I and II of She, Shen and Barbu, "Slow kill for big data learning"."""

from functools import partial

from replicate import accuracy, fit, found, main, means

from l0reg.datasets import simulate

SHAPES = {"gaussian": (150, 5000), "binomial": (500, 2000)}
TRUE, SIZE = 10, 15
#: The error and the percentage missed: Toeplitz, then equal correlations.
PAPER = {
    "gaussian": {"slow kill": [2, 2, 12, 50], "IHT": [85, 68, 16, 88], "NIHT": [12, 22, 17, 80]},
    "binomial": {"slow kill": [2.2, 2, 3.9, 78]},
}
METHODS = {f'`"{solver}"`': {"size": SIZE, "solver": solver} for solver in ("slowkill", "iht", "auto")}
METHODS["Defaults, size not given"] = {}


def draw(family, structure, seed):
    return simulate(
        *SHAPES[family],
        family=family,
        correlation=0.9,
        structure=structure,
        positions=range(0, 10 * TRUE, 10),
        separable=family == "binomial",
        random_state=seed,
    )


def measure(data, options):
    model = fit(data, **options)
    if data.family == "gaussian":
        error = 10 * data.prediction_error(model.coef)
    else:
        test = data.draw(len(data.y))
        error = 100 - accuracy(model, test.X, test.y)
    return error, 100 * (1 - found(model.coef, data) / TRUE)


def comparison(family, count):
    runs = {name: [[] for _ in range(count)] for name in METHODS}
    for structure in ("toeplitz", "equal"):
        for seed in range(count):
            data = draw(family, structure, seed)
            for name, options in METHODS.items():
                runs[name][seed] += measure(data, options)
    return [
        ["Method", "Toeplitz: error", "Missed, %", "Equal: error", "Missed, %"],
        *([f"Paper, {name}", *cells] for name, cells in PAPER[family].items()),
        *([name, *means(runs[name], 1, 1, 1, 1)] for name in METHODS),
    ]


if __name__ == "__main__":
    main(
        __doc__,
        {
            "she-linear": (partial(comparison, "gaussian"), 50),
            "she-logistic": (partial(comparison, "binomial"), 50),
        },
    )
