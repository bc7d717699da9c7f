"""Models with shapes, as a user calls them. A piece's column is always worked out from its name."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from family_cases import CASES
from gappy import RIGHT, columns_of, gappy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import l0reg
from l0reg import CV, DataWarning, Holdout, Shapes, datasets, l0fit, l0glm
from l0reg.formula import restore_coding
from l0reg.sklearn import L0Classifier

TRAIN, NEW = gappy(), gappy(150, 1)
NEW.loc[:4, "g"], NEW.loc[5:9, "a"], NEW.loc[10:14, "b"] = "new", -50.0, 1e6
FORMULA, NUMBERS = f"y ~ {RIGHT}", ["a", "b", "k"]
PAIR = "a >= 45 & g in {u, w, (missing)}"  # half of the gaps in g hide a u or a w


@pytest.fixture(scope="module")
def fit():
    return l0glm(FORMULA, TRAIN, shapes=True)


def noise(n, p, seed):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(rng.uniform(0, 100, (n, p))).add_prefix("x")
    return table.assign(skewed=rng.lognormal(0, 2, n), g=rng.choice(list("abcdefghijkl"), n)), rng


def test_it_finds_the_step_the_bend_and_the_pair(fit):
    assert PAIR in fit.selected
    assert {"a >= 45", "a < 45"} & set(fit.selected)
    assert any(name.startswith("b under ") for name in fit.selected)
    assert fit.size == len(fit.selected) < 10
    assert fit.nobs == len(TRAIN)


def test_every_candidate_is_the_column_that_its_name_says(fit):
    dataset = fit._source.dataset
    names, every = fit.coef.index, np.arange(len(fit.coef))
    assert_allclose(dataset.problem.design.columns(every).T, columns_of(names, TRAIN, TRAIN))
    assert_allclose(dataset.coding.encode(NEW, every)[0].columns(every).T, columns_of(names, TRAIN, NEW))
    assert_allclose(fit.predict(NEW), fit.intercept + columns_of(names, TRAIN, NEW) @ fit.coef)
    assert fit.predict(NEW, unknown="nan").isna().tolist() == (NEW.g == "new").tolist()


def test_the_coefficients_are_those_of_the_reported_ridge(fit):
    X = columns_of(fit.selected, TRAIN, TRAIN)
    z = ((X - X.mean()) / X.std(ddof=0)).to_numpy()
    expected = np.linalg.solve(z.T @ z / len(z) + fit.ridge * np.eye(fit.size), z.T @ TRAIN.y / len(z))
    assert fit.ridge > 0
    assert_allclose(fit.params[1:], expected / X.std(ddof=0), rtol=1e-7)


def test_without_a_ridge_it_is_statsmodels_fit_but_the_summary_shows_no_pvalues():
    table = TRAIN.assign(y=np.random.default_rng(0).logistic(TRAIN.eta) > 0, id=np.arange(len(TRAIN)) // 2)
    fit = l0glm(FORMULA + " + offset(eta / 9) + cluster(id)", table, "binomial", shapes=True, ridge=0)
    X = sm.add_constant(columns_of(fit.selected, table, table))
    theirs = sm.GLM(table.y, X, sm.families.Binomial(), offset=table.eta / 9)
    theirs = theirs.fit(cov_type="cluster", cov_kwds={"groups": table.id, "use_correction": False})
    assert_allclose(fit.params, theirs.params, rtol=1e-5)
    assert_allclose(fit.bse, theirs.bse, rtol=0.01)
    text = " ".join(str(fit.summary()).split())
    assert "P>|" not in text
    assert "No standard errors or p-values are shown" in text


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("errors", ["normal", "lognormal", "classes"])
def test_noise_selects_nothing(errors, seed):
    table, rng = noise(1000, 15, seed)
    y = {
        "normal": rng.normal(size=1000),
        "lognormal": rng.lognormal(size=1000),
        "classes": rng.random(1000) < 0.1,
    }
    family = "binomial" if errors == "classes" else "gaussian"
    assert l0glm("y ~ .", table.assign(y=y[errors]), family, shapes=True).size == 0


@pytest.mark.parametrize(("cut", "noisy"), [(45, 0.5), (45, 0), (37.3, 0.01), (6, 0.2)])
def test_a_planted_step_is_that_one_step(cut, noisy):
    table, rng = noise(3000, 5, 0)
    found = l0glm("y ~ .", table.assign(y=rng.normal(table.x2 >= cut, noisy)), shapes=True)
    assert found.selected == [f"x2 {'>=' if cut > 40 else '<'} {cut}"]
    assert abs(found.params.iloc[1]) == pytest.approx(1, abs=0.01 + noisy / 5)


def test_a_line_a_rule_and_a_pure_interaction_come_back():
    table, rng = noise(3000, 5, 1)

    def selected(y, family="gaussian"):
        return l0glm("y ~ .", table.assign(y=y), family, shapes=True).selected

    assert selected(rng.normal(table.x1 / 30)) == ["x1"]
    assert selected(table.x0 >= 60, "binomial") == ["x0 >= 60"]
    assert selected(rng.normal(table.g.isin(["b", "e", "k"]))) == ["g in {b, e, k}"]
    crossed = selected(rng.normal((table.x0 >= 50) ^ (table.x3 >= 50), 0.3))
    assert any("x0" in name and "x3" in name for name in crossed)
    assert len(crossed) <= 3


def test_noise_that_describes_the_clusters_is_not_taken_for_signal():
    rng = np.random.default_rng(0)
    ids = np.arange(2000) // 40
    X, y = rng.normal(size=(50, 10))[ids], rng.normal(rng.normal(size=50)[ids])
    with pytest.warns(l0reg.TuningWarning):
        sizes = [l0fit(X, y, shapes=True, cluster=cluster).size for cluster in (ids, None)]
    assert sizes[0] <= 3 < 15 < sizes[1]


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize("name", CASES)
def test_every_family_of_one_predictor_finds_a_step(name):
    rng = np.random.default_rng(0)
    X, (family, respond) = rng.integers(0, 10, (800, 3)).astype(float), CASES[name]
    y = respond(rng, 1.5 * (X[:, 1] >= 5) - 0.7)
    if name in ("responses", "multinomial"):
        with pytest.raises(ValueError, match="one linear predictor"):
            l0fit(X, y, family, shapes=True)
    else:
        assert l0fit(X, y, family, shapes=True, size=1).selected == ["x1 >= 5"]


def test_weights_are_repeated_rows():
    weights = np.arange(len(TRAIN)) % 3
    weighted = l0glm(FORMULA, TRAIN, shapes=True, weights=weights)
    repeated = l0glm(FORMULA, TRAIN.loc[TRAIN.index.repeat(weights)], shapes=True)
    assert weighted.selected == repeated.selected
    assert_allclose(weighted.predict(NEW), repeated.predict(NEW), atol=1e-6)


def test_strata_take_up_what_differs_between_them():
    table, rng = noise(1500, 3, 0)
    table = table.assign(
        s=table.x0 >= 30, t=rng.exponential(np.exp(-2.0 * (table.x0 >= 30) - (table.x1 >= 50)))
    )
    fit = l0glm("Surv(t, t < 9) ~ x0 + x1 + x2 + strata(s)", table, "cox", shapes=True)
    assert [name.split()[0] for name in fit.selected] == ["x1"]
    assert fit.predict_survival(table[:3], times=[0.1]).shape == (3, 1)


def test_keep_holds_a_line_or_all_the_levels_and_other_terms_stay_whole():
    fit = l0glm("y ~ a + k + g + ns(b, df=3) + factor(o)", TRAIN, shapes=True, keep=["k", "g"])
    assert {"k", "g = v", "g = w", "g = x", "g = (missing)"} <= set(fit.params.index).difference(fit.selected)
    assert {"ns(b, df=3)", "factor(o)"} <= set(fit.selected)
    assert_allclose(fit.predict(TRAIN), fit.fittedvalues)


@pytest.mark.parametrize(
    ("shapes", "barred"),
    [(Shapes(steps=False), ">= <"), (Shapes(bends=False), "over under"), (Shapes(pairs=False), "&")],
)
def test_what_is_switched_off_is_not_offered(shapes, barred, fit):
    def words(own):
        return {word for name in own.coef.index for word in name.split()}

    assert words(fit) >= set(barred.split())
    assert words(l0glm(FORMULA, TRAIN, shapes=shapes)).isdisjoint(barred.split())


@settings(derandomize=True, deadline=None, max_examples=12)
@given(st.integers(0, 99), st.sampled_from([1, -1]), st.booleans())
def test_a_monotone_effect_never_turns(seed, sign, binary):
    table = gappy(400, seed)
    y = table.y + 2 * np.sin(table.a.fillna(0) / 8) + (table.o == "mid")
    shapes, family = Shapes(monotone={"a": sign, "o": sign}), "binomial" if binary else "gaussian"
    fit = l0glm(FORMULA, table.assign(y=y > 0 if binary else y), family, shapes=shapes)
    for name, values in (("a", np.linspace(-10, 110, 500)), ("o", ["lo", "mid", "hi"])):
        grid = table.iloc[[seed] * len(values)].assign(**{name: values})
        assert (sign * np.diff(fit.predict(grid, "linear")) >= -1e-9).all()
    assert not any("&" in name and {"a", "o", "is.na(a)"} & set(name.split()) for name in fit.coef.index)


def test_contributions_and_panels_go_by_variable_and_by_pair(fit):
    parts, pieces = fit.contributions(NEW), columns_of(fit.selected, TRAIN, NEW)
    own = [name for name in fit.selected if "&" not in name and name.startswith(("a", "is.na(a)"))]
    centred = pieces[own] - columns_of(own, TRAIN, TRAIN).mean()
    assert len(own) > 1
    assert_allclose(parts["a"], centred @ fit.params[own])
    assert_allclose(parts.sum(axis=1), fit.predict(NEW))
    panels = {ax.get_title(): ax for ax in fit.plot_effects().axes}
    assert list(panels) == list(parts.columns[:-1])
    assert "a:g" in panels
    (gap,) = (line for line in panels["a"].lines if line.get_linestyle() == "--")
    assert gap.get_ydata()[0] == pytest.approx(parts["a"][NEW.a.isna()].iloc[0])


@pytest.mark.parametrize("formula", [FORMULA, FORMULA + " + ns(b, df=3)"])
def test_validate_repeats_the_whole_call(formula):
    folds = np.arange(len(TRAIN)) % 3
    check, chosen = l0glm(formula, TRAIN, shapes=True).validate(folds=folds), []
    for fold in range(3):
        own = l0glm(formula, TRAIN[folds != fold], shapes=True)
        assert_allclose(check.predictions[folds == fold], own.predict(TRAIN[folds == fold]), atol=1e-8)
        chosen += list(own.contributions().columns[:-1])
    assert check.selected[check.selected > 0].to_dict() == (pd.Series(chosen).value_counts() / 3).to_dict()


def test_the_folds_of_cv_pick_their_own_candidates():
    table, rng = noise(200, 100, 0)
    fit = l0glm("y ~ .", table.assign(y=rng.normal(size=200)), shapes=True, criterion=CV(3), max_size=8)
    # With candidates from all the rows, the pieces would seem to explain the held-out noise.
    assert fit.path["criterion"].iloc[-1] > 1.1 * fit.path["criterion"].iloc[0]
    assert PAIR in l0glm(FORMULA, TRAIN, shapes=True, criterion="cv").selected


def test_a_holdout_scores_the_pieces():
    fit = l0glm(FORMULA, TRAIN, shapes=True, criterion=Holdout(NEW))
    assert fit.path["criterion"].min() == pytest.approx(np.mean((fit.predict(NEW) - NEW.y) ** 2))


def test_sizes_count_pieces():
    assert [len(l0glm(FORMULA, TRAIN, shapes=True, size=k).selected) for k in (0, 2, 30)] == [0, 2, 30]


def test_saved_and_pickled_models_predict_alike(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    for model in (l0reg.load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit))):
        assert str(model.summary()) == str(fit.summary())
        pd.testing.assert_frame_equal(model.contributions(NEW), fit.contributions(NEW))
    state = json.loads((tmp_path / "fit.json").read_text())["coding"]
    for part in ([0, "levels", 0.0, [0]], [9, "line", 0.0, []], [0, "wave", 0.0, []]):
        with pytest.raises(ValueError, match="damaged"):
            restore_coding(state | {"pieces": [[0, [part]]]})


def test_matrices_and_estimators_get_the_fit_of_the_formula():
    y, shapes = TRAIN.y > 0, Shapes(monotone={"b": 1})
    expected = l0glm("y ~ a + b + k", TRAIN.assign(y=y), "binomial", shapes=shapes)
    X, new = TRAIN[NUMBERS].to_numpy(), NEW[NUMBERS].to_numpy()
    assert_allclose(
        l0fit(X, y, "binomial", shapes=Shapes(monotone={1: 1})).predict(new), expected.predict(NEW)
    )
    model = L0Classifier(shapes=shapes).fit(TRAIN[NUMBERS], y)
    assert_allclose(
        pickle.loads(pickle.dumps(model)).predict_proba(NEW[NUMBERS])[:, 1], expected.predict(NEW)
    )
    assert model.get_support().tolist() == [name in expected.contributions() for name in NUMBERS]


def test_odd_variables_leave_the_fit_alone(fit):
    rng = np.random.default_rng(0)
    odd = TRAIN.assign(
        same=1.0,
        one="level",
        empty=np.nan,
        tied=np.where(rng.random(500) < 0.02, rng.random(500), 0),
        huge=rng.normal(size=500) * 1e100,
        stamp=1.7e15 + rng.random(500),
        far=np.append(rng.normal(size=499), 1e12),
        many=[f"level {i}" for i in rng.integers(0, 300, 500)],
    ).drop(columns="eta")
    before = odd.copy()
    with pytest.warns(DataWarning, match="'empty' has no values"):
        found = l0glm("y ~ .", odd, shapes=True)
    assert set(found.contributions()) <= {*fit.contributions(), "g"}
    assert found.deviance < 1.05 * fit.deviance
    pd.testing.assert_frame_equal(odd, before)


def test_credit_is_predicted_better_than_by_lines():
    loans = datasets.load_credit()
    options = ({"shapes": True}, {"missing": "model"})
    shaped, straight = (
        l0glm("Status ~ .", loans[::2], "binomial", **own).validate(loans[1::2]) for own in options
    )
    assert shaped.scores["validated"]["deviance"] < 0.99 * straight.scores["validated"]["deviance"]


@pytest.mark.parametrize("member", ["posterior", "inference", "stability"])
def test_what_would_ignore_the_screen_refuses(member, fit):
    with pytest.raises(ValueError, match=rf"{member}\(\) is not available with shapes"):
        getattr(fit, member)()


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (FORMULA, {"shapes": "yes"}, "shapes must be True, False or a Shapes"),
        (FORMULA, {"penalty": "lasso"}, "only with penalty='subset'"),
        (FORMULA, {"solver": "exact"}, "solver='auto' or 'thorough'"),
        (FORMULA, {"bounds": (0, None)}, r"bounds cannot be used with shapes\. Shapes\(monotone=\)"),
        (FORMULA, {"hierarchy": True}, "hierarchy cannot"),
        (FORMULA, {"groups": {"both": ["a", "b"]}}, "groups cannot"),
        (FORMULA, {"shapes": Shapes(monotone={"A": 1})}, "Did you mean 'a'"),
        (FORMULA, {"shapes": Shapes(monotone={"g": 1})}, "an ordered categorical"),
        ("y ~ b + log(b)", {"shapes": Shapes(monotone={"b": 1})}, "another term of the formula reads it"),
        ("y ~ a + vast", {}, "'vast' has values too large"),
        ("y ~ a + endless", {}, "'endless' has infinite values"),
    ],
)
def test_mistakes_are_named(formula, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        l0glm(formula, TRAIN.assign(vast=TRAIN.b * 1e200, endless=np.inf), **{"shapes": True} | options)


def test_the_options_are_checked():
    for options in ({"steps": 1}, {"monotone": ["a"]}, {"monotone": {"a": 2}}, {"monotone": {"a": True}}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            Shapes(**options)
