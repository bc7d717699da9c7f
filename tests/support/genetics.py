"""Linked genotypes, and the summary statistics of a trait."""

import numpy as np


def genotypes(rng, n, p, founders=16):
    """Each haplotype is a mosaic of the same few, with some mutations. Neighbours are often near copies."""
    own = np.random.default_rng(p)
    ancestors = own.random((founders, p)) < own.uniform(0.2, 0.8, p)
    ancestors[:2] = [[True], [False]]
    for j in np.flatnonzero(own.random(p) < 0.5):
        ancestors[:, j] = ancestors[:, max(j - own.integers(1, 4), 0)]
    stretches = (rng.random((2 * n, p)) < 0.03).cumsum(axis=1)
    sources = np.take_along_axis(rng.integers(founders, size=(2 * n, p + 1)), stretches, axis=1)
    haplotypes = ancestors[sources, np.arange(p)] ^ (rng.random((2 * n, p)) < 0.002)
    return haplotypes.reshape(2, n, p).sum(axis=0).astype(float)


def standardised(values):
    return (values - values.mean(axis=0)) / values.std(axis=0)


def z_scores(X, y):
    """The t statistic of each column's own regression."""
    X, y = X - X.mean(axis=0), y - y.mean()
    squares = (X**2).sum(axis=0)
    slopes = y @ X / squares
    return slopes / np.sqrt(((y[:, None] - X * slopes) ** 2).sum(axis=0) / (len(y) - 2) / squares)
