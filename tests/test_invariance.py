"""What must not change the outputs of a fit or a posterior: names, order, units, origins and containers."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from family_cases import CASES, draw
from numpy.testing import assert_allclose

from l0reg import CV, l0glm

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::l0reg.L0Warning")

ROWS = 160
TERMS = ["skewed", "clock", "g"]


@cache
def table(case):
    """The level "a", which is the reference, has one row."""
    rng = np.random.default_rng([1, *case.encode()])
    X = pd.DataFrame(
        {
            "skewed": rng.lognormal(0, 1, ROWS),
            "clock": rng.integers(-30, 30, ROWS),
            "g": np.append("a", rng.choice(list("bcd"), ROWS - 1)),
            "id": rng.integers(0, 50, ROWS),
        }
    )
    eta = 0.9 * np.tanh(X.skewed - 1) + X.clock / 25 + 0.9 * (X.g == "c") - 0.3
    return pd.concat([draw(case, rng, eta.to_numpy()), X], axis=1)


def moved(data, origin=1_700_000_000):
    data = data.assign(
        skewed=-1e-6 * data.skewed,
        clock=data.clock + origin,
        g=data.g.replace({"a": "z"}),
        id=2**60 - data.id,
    )
    noise = np.random.default_rng(0).uniform(40, 80, len(data))
    for name in {"time", "start", "stop"} & set(data):
        data[name] = ((noise + data[name]) - noise) * 1e-9
    return data.sample(frac=1, random_state=0)


def as_polars(data):
    pl = pytest.importorskip("polars")
    columns = {name: data[name].tolist() for name in data} | {"unused": [[1, None]] * len(data)}
    return pl.DataFrame(columns).with_columns(pl.col(pl.String).cast(pl.Categorical))


def as_arrow(data):
    pa = pytest.importorskip("pyarrow")
    columns = {name: pa.array(data[name].tolist()) for name in data}
    return pa.table(
        {name: own.dictionary_encode() if own.type == "string" else own for name, own in columns.items()}
    )


def fitted(case, data, extra="", **options):
    parts = [name for name in table(case) if name not in (*TERMS, "id")]
    left = parts[0] if len(parts) == 1 else f"{'Surv' if 'cox' in case else 'cbind'}({', '.join(parts)})"
    return l0glm(f"{left} ~ {' + '.join(TERMS)}{extra}", data, CASES[case][0], n_jobs=1, **options)


def outputs(case, data, time_unit=1.0):
    """Each has a row for each row of `data`."""
    fit = fitted(case, data, size=3)
    found = {name: getattr(fit, name) for name in ("resid_response", "resid_pearson", "resid_deviance")}
    if "cox" in case:  # its risks are relative to a row of zeros, by definition
        found["curves"] = fit.predict_survival(data, time_unit * np.array([0.5, 1.0]))
    else:
        found["predict"] = fit.predict(data)
    found["contributions"] = fit.contributions(data)[["skewed", "clock"]]
    clock = np.asarray(data["clock"])
    found["held out"] = fit.validate(folds=(clock - clock.min()) % 3).predictions
    if case in ("huber", "squared_hinge"):
        return found, {}
    tests = {"drop1": fit.drop1()}
    if "cox" in case:
        tests["proportional hazards"] = fit.proportional_hazards().loc[["skewed", "clock"]]
        found["curves' lower ends"] = fit.predict_interval(data, kind="survival", times=time_unit)["lower"]
    sandwiches = {"model": fit, "HC0": fit.robust("HC0"), "HC3": fit.robust()}
    sandwiches["cluster"] = fitted(case, data, " + cluster(id)", size=3)
    if "cox" not in case:
        found |= {f"interval {name}": own.predict_interval(data) for name, own in sandwiches.items()}
    if case in ("gaussian", "responses"):
        found["observation"] = fit.predict_interval(data, kind="observation")
    return found, tests | {
        name: (own.params / own.bse).loc[["skewed", "clock"]].abs() for name, own in sandwiches.items()
    }


def assert_same(first, second, order=slice(None), **tolerance):
    assert first.keys() == second.keys()
    for name in first:
        assert_allclose(np.asarray(second[name]), np.asarray(first[name])[order], err_msg=name, **tolerance)


@pytest.mark.parametrize("case", CASES)
def test_a_fit_does_not_depend_on_names_order_units_or_origins(case):
    data = table(case)
    other = moved(data)
    (by_row, ratios), (moved_by_row, moved_ratios) = outputs(case, data), outputs(case, other, 1e-9)
    assert all(np.isfinite(np.asarray(values)[1:]).all() for values in by_row.values())
    assert_same(by_row, moved_by_row, other.index, rtol=1e-4, atol=1e-4)
    assert_same(ratios, moved_ratios, rtol=1e-4)


@pytest.mark.parametrize("convert", [as_polars, as_arrow])
@pytest.mark.parametrize("case", ["gaussian", "trials", "multinomial", "delayed_cox"])
def test_nor_on_the_container(case, convert):
    data = moved(table(case), 0).reset_index(drop=True)
    for first, second in zip(outputs(case, data, 1e-9), outputs(case, convert(data), 1e-9), strict=True):
        assert_same(first, second, rtol=1e-9, atol=1e-12)
    first, second = (fitted(case, own).posterior(200) for own in (data, convert(data)))
    assert_allclose(second.predict(convert(data)), first.predict(data), rtol=1e-9)


@pytest.mark.parametrize("case", [case for case in CASES if case not in ("huber", "squared_hinge")])
def test_a_posterior_does_not_either_beyond_its_sampling_error(case):
    data = table(case)
    other = moved(data)
    first, second = (fitted(case, own).posterior(4000) for own in (data, other))
    assert_allclose(second.inclusion[TERMS], first.inclusion[TERMS], atol=0.06)
    data, other = data[1:], other.sort_index()[1:]
    if "cox" in case:
        risks = (own.predict(rows, "linear") for own, rows in ((first, data), (second, other)))
        assert_allclose(*(risk - risk.mean() for risk in risks), atol=0.1)
        return
    ends, moved_ends = first.predict_interval(data), second.predict_interval(other)
    width = np.asarray(ends["upper"] - ends["lower"])
    assert (np.abs(np.asarray(first.predict(data) - second.predict(other))) < 0.1 * width).all()
    for end in ("lower", "upper"):
        assert (np.abs(np.asarray(ends[end] - moved_ends[end])) < 0.25 * width).all()


@pytest.mark.parametrize("case", ["poisson", "negbin", "tweedie", "cox", "binomial"])
@pytest.mark.parametrize("penalty", ["subset", "l0"])
def test_the_order_of_rare_levels_does_not_change_the_cross_validated_curve(case, penalty):
    rng, zipf = np.random.default_rng(0), 1 / np.arange(1, 41)
    g, x = rng.choice(40, 300, p=zipf / zipf.sum()), rng.normal(size=300)
    y = draw(case, rng, 0.4 * x + rng.normal(0, 0.8, 40)[g] - 0.5)
    left = "y" if y.ndim == 1 else "Surv(time, event)"
    curves = [
        l0glm(
            f"{left} ~ x + g",
            pd.DataFrame(y).assign(x=x, g=pd.Categorical(g, order)),
            case,
            penalty=penalty,
            criterion=CV(np.arange(300) % 5),
        ).path.criterion
        for order in (np.arange(40), rng.permutation(40))
    ]
    assert_allclose(*curves, rtol=1e-4)
