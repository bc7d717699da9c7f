"""What the plots draw, and that names stay text in them."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from l0reg import l0fit, l0glm

Figure = pytest.importorskip("matplotlib.figure").Figure
pytestmark = pytest.mark.filterwarnings("ignore::l0reg.L0Warning")

RNG = np.random.default_rng(0)
NAMES = ["_first", r"$\nonsense{$", "long " * 30 + "end"]
X = pd.DataFrame(RNG.normal(size=(100, 60)), columns=[*NAMES, *range(57)]) * 3
Y = X[NAMES] @ [2, -1, 0.5] + RNG.normal(size=100)
FIT = l0fit(X, Y)


@pytest.fixture
def ax():
    return Figure(layout="constrained").subplots()


def line(ax, label):
    return next(line for line in ax.lines if line.get_label() == label)


def test_the_path_has_standardised_coefficients_by_name(ax):
    assert FIT.plot_path(ax) is ax
    ax.figure.draw_without_rendering()
    shown = [text.get_text() for text in ax.get_legend().get_texts()]
    assert (shown[0], shown[1][-3:], shown[2]) == (NAMES[0], "end", NAMES[1])
    expected = [FIT.at(size=size).coef["_first"] * X["_first"].std(ddof=0) for size in FIT.path["size"]]
    assert_allclose(line(ax, "_first").get_ydata(), expected)


def test_a_factor_is_one_line(ax):
    data = pd.DataFrame({"site": np.resize(list("abc"), 100), "y": Y + 9 * (np.arange(100) % 3)})
    fit = l0glm("y ~ site", data)
    assert_allclose(line(fit.plot_path(ax), "site").get_ydata(), [0, fit.fittedvalues.std(ddof=0)])


def test_the_criterion_has_a_line_for_each_ridge_and_a_band(ax):
    fit = l0fit(X, Y, criterion="cv", ridge=[0, 0.5], max_size=5)
    pickle.loads(pickle.dumps(fit)).plot_criterion(ax)
    for ridge, rows in fit.path.groupby("ridge"):
        assert_allclose(line(ax, f"{ridge:g}").get_xydata(), rows[["size", "criterion"]])
    own = fit.path[fit.path["ridge"] == fit.ridge]
    top = ax.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((own["criterion"] + own["criterion_se"]).max())


@pytest.mark.parametrize("valid", [False, True])
def test_coefficients_have_their_intervals(ax, valid):
    table = FIT.inference(3) if valid else None
    FIT.plot_coef(ax, inference=table).figure.draw_without_rendering()
    expected = table[["lower", "upper"]][:3] if valid else FIT.conf_int()[1:]
    assert_allclose([ends[:, 0] for ends in ax.collections[0].get_segments()], expected)
    assert ("ignoring the selection" in ax.get_xlabel()) != valid


def test_stability_shows_the_most_frequent(ax):
    fit = l0fit(X, Y, size=30)
    shares = fit.stability(3)
    fit.plot_stability(ax, stability=shares)
    assert_allclose(sorted((bar.get_width() for bar in ax.patches), reverse=True), shares[:25])


@pytest.mark.parametrize(
    "make",
    [
        lambda: l0fit(X, Y, size=0),
        lambda: l0fit(X, X[0] ** 2),
        lambda: l0fit(X, Y, penalty="lasso"),
        lambda: l0fit(X, Y, penalty="mcp", alpha=[1, 0]),
        lambda: l0fit(X, pd.qcut(Y, 3, labels=NAMES), "multinomial", max_size=3),
        lambda: l0fit(X * (1 + 1j), Y, keep=[0], max_size=3),
    ],
)
def test_every_plot_of_an_unusual_fit_is_labelled(make):
    fit, (first, second, third, fourth) = make(), Figure().subplots(4)
    stability = fit.stability(1)
    for ax in (fit.plot_path(first), fit.plot_criterion(second), fit.plot_coef(third)):
        assert ax.get_xlabel()
    assert fit.plot_stability(fourth, stability=stability).get_xlim() == (0, 1)
    assert first.xaxis_inverted() == (fit.alpha is not None)
    first.figure.draw_without_rendering()


def test_it_makes_its_own_axes_and_refuses_a_figure(ax):
    from matplotlib import pyplot

    pyplot.switch_backend("agg")
    assert FIT.plot_criterion().figure is pyplot.gcf()
    pyplot.close()
    with pytest.raises(TypeError, match="ax must be one matplotlib Axes"):
        FIT.plot_path(ax.figure)
