"""The tableau's merits against least-squares refits of every subset one move away."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from workspaces import workspace_for

from l0reg.kernels.ranking import trimmed_ranges
from l0reg.solvers.state.active import Active
from l0reg.solvers.subset.moves import priced_moves

N_TERMS = 9


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    size=st.integers(0, 4),
    widest=st.sampled_from([1, 4]),
    responses=st.sampled_from([1, 3]),
    price=st.sampled_from([0, 0.3]),
)
def test_the_best_moves_are_those_of_brute_force(seed, size, widest, responses, price):
    rng = np.random.default_rng(seed)
    groups = np.repeat(np.arange(N_TERMS), rng.integers(1, widest + 1, N_TERMS))
    X = rng.normal(size=(60, len(groups))) + rng.exponential(size=(60, 1))
    Y = X @ rng.normal(0, 0.4, (len(groups), responses)) + rng.normal(size=(60, responses))
    weights, prices = rng.integers(1, 4, 60), price * rng.random(N_TERMS)
    held = rng.permutation(N_TERMS)[:size].tolist()

    def total(terms):
        root = np.sqrt(weights / weights.sum())[:, None]
        Z = root * np.c_[np.ones(60), X[:, np.isin(groups, terms)]]
        return (
            np.square(root * Y - Z @ np.linalg.lstsq(Z, root * Y, rcond=None)[0]).sum() / 2
            + prices[terms].sum()
        )

    def saving(leaving, entering):
        terms = [term for i, term in enumerate(held) if i != leaving] + [entering] * (entering >= 0)
        return total(held) - total(terms)

    outside = [term for term in range(N_TERMS) if term not in held]
    moves = [(i, j) for i in range(-1, size) for j in [-1, *outside] if (i, j) != (-1, -1)]
    expected = sorted((saving(*move) for move in moves), reverse=True)[:5]

    workspace = workspace_for(X, Y if responses > 1 else Y[:, 0], groups=groups, weights=weights)
    workspace.admit_all()
    workspace.column_rate = 0
    model = Active(workspace, 0.0).with_terms(np.array(held, np.intp)).fitted()
    found = priced_moves(model, prices, 5)
    assert [merit for merit, *_ in found] == pytest.approx(expected, abs=1e-7)
    assert [saving(*move) for _, *move in found] == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize("trimmed", range(4))
def test_trimmed_ranges_are_those_of_sorting(trimmed):
    sample = np.random.default_rng(trimmed).standard_cauchy((32, 700)).round()
    ordered = np.sort(sample, axis=0)
    assert np.array_equal(trimmed_ranges(sample, trimmed), ordered[-1 - trimmed] - ordered[trimmed])
