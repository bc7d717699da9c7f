"""The sums by which pieces are screened, against their columns written out; and the search under charges."""

from dataclasses import replace
from itertools import combinations

import numpy as np
import pytest
from design_kinds import assert_like_numpy
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from l0reg import Shapes, l0fit
from l0reg.core.problem import Screening
from l0reg.design.shaped import Form, Part, ShapedDesign, Values
from l0reg.inputs.coding import PlainVariable
from l0reg.search.select import select
from l0reg.shapes.catalogue import Catalogue, roundest, spread_cuts
from l0reg.shapes.charges import Charges

FINITE = st.floats(-1e15, 1e15).filter(lambda value: value == 0 or abs(value) > 1e-15)


def test_the_design_equals_its_columns():
    rng = np.random.default_rng(0)
    x, codes, gaps = rng.integers(-5, 6, 43).astype(float), rng.integers(-1, 3, 43), rng.random(43) < 0.3
    parts = [Part(0, form, 1.0) for form in Form if form != Form.LEVELS] + [
        Part(1, Form.LEVELS, levels=(0, 2))
    ]
    pieces = [*((part,) for part in parts), (parts[3], parts[-1])]
    inside = np.isin(codes, (0, 2))
    columns = [x, x >= 1, x < 1, np.maximum(x - 1, 0), np.maximum(1 - x, 0), gaps, inside]
    design = ShapedDesign({0: Values(x, gaps), 1: Values(codes, n_levels=3)}, pieces, 43)
    assert_like_numpy(design, np.column_stack([*columns, columns[3] * inside]), (1, 3))


@pytest.mark.parametrize("n", [30, 700])
def test_a_grid_has_the_products_of_every_piece(n):
    rng = np.random.default_rng(n)
    plain = [PlainVariable("x", rng.lognormal(size=n)), PlainVariable("k", rng.integers(0, 4, n) * 1.0)]
    plain += [PlainVariable(f"g{count}", rng.integers(0, count, n), list(range(count))) for count in (3, 7)]
    catalogue = Catalogue(
        l0fit(np.eye(n, 1), rng.normal(size=n))._source.dataset.problem, plain, Shapes(), [0] * 4
    )
    charges, vectors, checked = Charges(catalogue), rng.normal(size=(n, 2)), 0
    for grid in catalogue.grids:
        sums = grid.sums(vectors)
        order = grid.order(sums[:, :, 0])
        linear, squared = grid.products(sums, order), grid.products(sums, order, squared=True)
        for row, place, j in np.argwhere(np.isfinite(charges.of_grids[grid])[..., None] & [True, True]):
            part = grid.part(row, place, order, j)
            column, domain = catalogue.values[part.variable].of(part) * 1.0, catalogue.domains[part.variable]
            column -= domain.median * (part.form == Form.LINE)
            column /= domain.high - domain.low if part.form in (Form.LINE, Form.OVER, Form.UNDER) else 1
            expected = column @ vectors[:, j], column**2 @ vectors[:, j]
            assert_allclose((linear[row, place, j], squared[row, place, j]), expected, atol=1e-9)
            assert charges.of_grids[grid][row, place] == pytest.approx(charges.of_part(part))
            checked += 1
    assert checked > 150


@settings(derandomize=True, deadline=None, max_examples=300)
@given(FINITE, FINITE)
def test_a_round_cut_lies_in_its_interval(first, second):
    low, high = min(first, second), np.nextafter(max(first, second), np.inf)
    assert low < roundest(np.array([low]), np.array([high]))[0] <= high


def test_round_cuts_are_short():
    low, high = np.array(
        [[44.98, 45.02], [3, 4], [0.1, 0.34], [18420, 18790], [-0.03, 0.2], [1.1e-7, 1.4e-7]]
    ).T
    assert roundest(low, high).tolist() == [45, 4, 0.2, 18500, 0, 1.3e-7]


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.integers(0, 999), st.sampled_from([0, 0.5, 0.97]), st.integers(1, 400))
def test_cuts_differ_and_leave_enough_rows(seed, tied, n):
    rng = np.random.default_rng(seed)
    x, counts = rng.lognormal(0, 3, n) * (rng.random(n) >= tied), rng.integers(1, 3, n) * 1.0
    below = np.array([counts[x < cut].sum() for cut in spread_cuts(x, counts, 24, 5)[0]])
    assert (np.diff(below) > 0).all()
    assert ((below >= 5) & (below <= counts.sum() - 5)).all()


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize("seed", range(4))
def test_subsets_of_one_size_compare_with_their_charges(family, seed):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(200, 8)) + rng.normal(size=(200, 1))
    y, charges = rng.normal(X.sum(axis=1) / 4), rng.uniform(0, 25, 8)
    y = y > 0 if family == "binomial" else y
    source = l0fit(X, y, family, size=3, ridge=0)._source

    def misfit(terms):
        deviance = l0fit(X[:, terms], y, family, keep=range(3)).deviance
        return deviance if family == "binomial" else 200 * np.log(deviance)

    best = min(map(list, combinations(range(8), 3)), key=lambda terms: misfit(terms) + charges[terms].sum())
    found = select(replace(source.dataset.problem, screening=Screening(charges, 8, 0.0)), source.settings)
    assert found.models[0].terms.tolist() == best
