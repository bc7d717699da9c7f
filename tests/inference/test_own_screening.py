"""inference() after the caller has screened the columns on the same rows."""

import numpy as np

from l0reg import EBIC, l0fit


def test_the_terms_before_screening_count_as_tested():
    rng = np.random.default_rng(0)
    X, y = rng.normal(size=(100, 20_000)), rng.normal(size=100)
    best = X[:, np.argsort(-np.abs(y @ X))[:2]]
    assert l0fit(best, y).inference(20).pvalue.min() < 0.05
    assert l0fit(best, y, criterion=EBIC(candidates=20_000)).inference(20).pvalue.min() > 0.5
    table = l0fit(best, y + 2 * best[:, 0], criterion=EBIC(candidates=20_000)).inference(20)
    assert table.query("pvalue < 0.05").index.tolist() == ["x0"]
    assert table.query("lower > 0 or upper < 0").index.tolist() == ["x0"]
