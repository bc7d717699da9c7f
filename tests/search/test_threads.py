"""A fit is the same, to the last bit, on any number of threads."""

import numpy as np
import pandas as pd
import pytest
from family_cases import draw
from numpy.testing import assert_array_equal

from l0reg import CV, l0fit


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
@pytest.mark.parametrize(
    ("case", "shape", "method"),
    [
        ("gaussian", (100, 3000), {}),
        ("gaussian", (5000, 60), {}),
        ("gaussian", (300, 30_000), {"ridge": 0}),
        ("binomial", (100, 3000), {"penalty": "l0"}),
        ("poisson", (100, 3000), {"penalty": "mcp"}),
        ("cox", (100, 3000), {"solver": "sdarl"}),
    ],
)
def test_the_number_of_threads_does_not_matter(case, shape, method):
    rng = np.random.default_rng(0)
    X = rng.normal(size=shape)
    y = draw(case, rng, 0.9 * X[:, 1] - 0.6 * X[:, 4])
    one, three = (l0fit(X, y, case, criterion=CV(3), max_size=4, n_jobs=n, **method) for n in (1, 3))
    pd.testing.assert_frame_equal(one.path, three.path, check_exact=True)
    assert_array_equal(one.params, three.params)
