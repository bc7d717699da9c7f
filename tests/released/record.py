"""Records what a release promises: its signatures, and the files and pickles that its users hold.

Run it once with each release installed; test_promises.py then holds every later version to it.
"""

import gzip
import inspect
import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from statsmodels.genmod import families

import l0reg
import l0reg.datasets
import l0reg.sklearn
from l0reg import l0fit, l0glm
from l0reg.sklearn import L0Classifier, L0Regressor

NUMBERS = ["a", "b", "c", "d"]


def table():
    rng = np.random.RandomState(0)  # the generator whose stream NumPy never changes
    data = pd.DataFrame(rng.normal(size=(80, 4)), columns=NUMBERS)
    data["site"] = rng.choice(["north", "south", "west"], 80)
    eta = data.a - data.b / 2 + (data.site == "south")
    data["y"], data["z"] = rng.normal(eta), rng.normal(-eta)
    data["case"], data["hits"] = rng.logistic(eta) > 0, rng.binomial(5, 1 / (1 + np.exp(-eta)))
    data["visits"], data["cost"] = rng.negative_binomial(3, 3 / (3 + np.exp(eta))), rng.gamma(3, np.exp(eta))
    data["time"], data["event"] = rng.exponential(np.exp(-eta)).round(2), rng.uniform(size=80) < 0.8
    data["kind"] = pd.cut(rng.normal(eta), 3, labels=["low", "mid", "high"])
    return data


def fits(data):
    responses = {
        "gaussian": ("y", "gaussian"),
        "responses": ("y + z", "gaussian"),
        "binomial": ("case", "binomial"),
        "trials": ("cbind(hits, 5 - hits)", families.Binomial(families.links.Probit())),
        "poisson": ("visits", "poisson"),
        "gamma": ("cost", "gamma"),
        "negbin": ("visits", "negbin"),
        "fixed_negbin": ("visits", families.NegativeBinomial(alpha=0.4)),
        "multinomial": ("kind", "multinomial"),
        "cox": ("Surv(time, event)", "cox"),
        "huber": ("y", "huber"),
        "squared_hinge": ("case", "squared_hinge"),
    }
    made = {
        name: l0glm(f"{left} ~ a + b + poly(c, 2) + site", data, family, size=3)
        for name, (left, family) in responses.items()
    }
    made["lasso_cv"] = l0glm("y ~ a + b + site", data, penalty="lasso", alpha=[0.3, 0.1], criterion="cv")
    made["operators"] = l0glm(
        "y ~ I(2*hits %% 3) + I(a > 0):b + sqrt(visits) + ifelse(is.na(c), 0, d > 0)"
        " + cut(c, c(-9, 0, 9), include.lowest=TRUE)",
        data,
        size=5,
    )
    made["matrix"] = l0fit(data[NUMBERS], data.case, "binomial", size=2)
    made["complex"] = l0fit(data[NUMBERS], data.y + 1j * data.z, size=2)
    for family, left in {"ordinal": "kind", "tweedie": "visits", "quasipoisson": "visits"}.items():
        made[family] = l0glm(f"{left} ~ a + b + c + site", data, family, size=3)
    made["quasibinomial"] = l0glm("cbind(hits, 5 - hits) ~ a + b + site", data, "quasibinomial", size=2)
    made["strata"] = l0glm("Surv(time, event) ~ a + b + c + strata(site)", data, "cox", size=2)
    made["start_stop"] = l0glm("Surv(time / 2 - 1, time, event) ~ a + b + site", data, "cox", size=2)
    made["clusters"] = l0glm("y ~ a + b + site + cluster(visits)", data, size=2)
    made["robust"] = made["gaussian"].robust()
    made["bounds"] = l0glm("y ~ a + b + c", data, bounds=(0, 0.5), solver="thorough")
    made["hierarchy"] = l0glm("y ~ (a + b + site)^2", data, hierarchy=True, size=4)
    made["penalty_factor"] = l0glm("y ~ a + b + c", data, penalty="lasso", penalty_factor={"c": 0})
    gappy = data.assign(a=data.a.mask(data.index % 7 == 1), site=data.site.mask(data.index % 9 == 2))
    made["gaps"] = l0glm("y ~ a + exp(b) + site", gappy, missing="model", size=4)
    made["matrix_gaps"] = l0fit(gappy[NUMBERS], data.y, missing="model", size=3)
    made["shapes"] = l0glm("y ~ a + b + c + site", gappy, shapes=True, size=5)
    made["sumstats"] = l0reg.l0sumstats(pd.Series([9.0, -5, 1, 0], NUMBERS), data[NUMBERS].corr(), 2000)
    return made


def posteriors(models):
    names = (
        "gaussian",
        "responses",
        "binomial",
        "poisson",
        "multinomial",
        "ordinal",
        "cox",
        "matrix",
        "objects",
        "gaps",
        "sumstats",
    )
    return {f"posterior_{name}": models[name].posterior(draws=100) for name in names}


def estimators(data):
    X = data[NUMBERS]
    regressors = [
        {"solver": l0reg.Auto(prove=False), "criterion": l0reg.CV(3, "1se")},
        {"solver": l0reg.SDARL(tau=2), "criterion": l0reg.PIC(3.0)},
        {"solver": l0reg.SlowKill(steps=20), "size": 2},
        {"solver": l0reg.Exact(5), "criterion": l0reg.Holdout((X[:20].to_numpy(), data.y[:20].to_numpy()))},
        {"penalty": l0reg.L0(l1=0.01), "solver": l0reg.NSPG(cd=True)},
        {"penalty": l0reg.MCP(4), "solver": l0reg.AG(), "alpha": 0.1},
        {"penalty": l0reg.SCAD(4), "solver": l0reg.CD(), "alpha": 0.1},
        {"solver": l0reg.Thorough(0.1), "criterion": l0reg.EBIC(0.5, 100), "bounds": (0, None)},
        {"average": True},
        {"shapes": l0reg.Shapes(pairs=False, monotone={"a": 1})},
    ]
    made = {f"regressor{i}": L0Regressor(**options).fit(X, data.y) for i, options in enumerate(regressors)}
    made["two_classes"] = L0Classifier(size=2).fit(X, data.case)
    made["three_classes"] = L0Classifier(size=2).fit(X, data.kind.astype(str))
    made["averaged_classes"] = L0Classifier(average=True).fit(X, data.case)
    return made


def _parameters(function):
    return [
        [name, part.kind.name, None if part.default is part.empty else repr(part.default)]
        for name, part in inspect.signature(function).parameters.items()
    ]


def signatures():
    """The parameters of every public function, class and method; None for any other member."""
    found = {}
    for module in (l0reg, l0reg.datasets, l0reg.sklearn):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            described = callable(value) and not (inspect.isclass(value) and issubclass(value, Warning))
            found[path] = _parameters(value) if described and name not in ("L0Results", "Posterior") else None
            for owner in value.__mro__ if inspect.isclass(value) else ():
                for member, part in vars(owner).items() if owner.__module__.startswith("l0reg") else ():
                    if not member.startswith(("_", "set_")):
                        found.setdefault(
                            f"{path}.{member}", _parameters(part) if inspect.isfunction(part) else None
                        )
    return found


def behaviour(model, data):
    """What a stored model must still give, as text and numbers."""
    if isinstance(model, l0reg.Posterior):
        numbers = {"predict": model.predict(data), "coef": model.coef, "inclusion": model.inclusion}
        numbers |= {"sizes": model.sizes, "sets": model.credible_sets().probability}
        if "cox" not in repr(model):
            numbers["interval"] = model.predict_interval(data)
        return _flat(numbers) | {"selected": model.models(1).terms[0]}
    if not isinstance(model, l0reg.L0Results):
        values = getattr(model, "predict_proba", model.predict)(data[NUMBERS])
        return {"predict": values.ravel().tolist(), "coef": model.coef_.ravel().tolist()}
    numbers = {"predict": model.predict(data), "params": model.params, "path": model.path["criterion"]}
    if "No standard errors" not in model.summary().as_text():
        numbers["bse"] = model.bse
    if "cox" in repr(model):
        numbers["survival"] = model.predict_survival(data, [0.5, 1])
    return _flat(numbers) | {"selected": model.selected}


def _flat(numbers):
    return {name: np.array(values).ravel().view(float).tolist() for name, values in numbers.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder, data = Path(__file__).parent / l0reg.__version__, table()
    folder.mkdir(exist_ok=True)
    models = fits(data)
    # A method of a column has no form as data, so this pickle holds the package's own objects.
    models["objects"] = l0glm("Surv(time, event) ~ a.abs() + b + site", data, "cox", size=3)
    models |= posteriors(models)
    for name, model in models.items():
        if not name.endswith("objects"):
            model.save(folder / f"{name}.json")
    models |= estimators(data)
    for name, model in models.items():
        (folder / f"{name}.pickle.gz").write_bytes(gzip.compress(pickle.dumps(model, 4), mtime=0))
    expected = {name: behaviour(model, data[:4]) for name, model in models.items()}
    for name, content in (("expected", expected), ("signatures", signatures())):
        lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in content.items())
        (folder / f"{name}.txt").write_text("{\n" + ",\n".join(lines) + "\n}\n")
