"""A start for least squares with many true terms: swept approximate message passing.

After Manoel, Krzakala, Tramel and Zdeborova, "Swept approximate message passing for sparse
estimation", with the prior learned as in Vila and Schniter, "Expectation-maximization
Gaussian-mixture approximate message passing". A coefficient is zero or, with probability size / p,
drawn from an equal mixture of N(mu, tau^2) and N(-mu, tau^2), so a column's sign does not matter.
"""

from libc.math cimport exp, fabs, log, sqrt
from scipy.linalg.cython_blas cimport saxpy, sdot

from l0reg.kernels.interrupt cimport check_interrupt

import numpy as np

# The share of the last sweep's correction that is kept, and the most of the residual that it may be.
cdef double DAMPING = 0.3
cdef double MAX_ONSAGER = 0.95
# tau^2 stays above this share of mu^2, or the prior would fix on its first guess.
cdef double MIN_SLAB_VARIANCE = 0.02
# Changes below this share of the noise in an estimate wait for a later sweep.
cdef double MIN_CHANGE = 0.001
cdef double TOLERANCE = 1e-4


def inclusion_probabilities(float[:, ::1] columns, const float[::1] target, int size, double n, int sweeps):
    """For each row of `columns`, after at most `sweeps` sweeps. `n` is the sum of the weights.

    The columns and `target`, the residual of the free columns, have unit length. Single precision is
    ample for a start, and halves the time.
    """
    cdef int rows = columns.shape[1], p = columns.shape[0], one = 1, j, _sweep
    inclusion = np.zeros(p)
    cdef double[::1] probability = inclusion, mean = np.zeros(p), correction = np.zeros(rows)
    cdef float[::1] residual = np.array(target)
    cdef float step
    cdef double mu = sqrt(0.7 / size), tau2 = 0.1 / size, due = 0
    cdef double noise, total, log_null_odds, estimate, near, far, near_mean, far_mean, square, change, onsager
    cdef double included, magnitude, squares, variance, moved
    with nogil:
        for _sweep in range(sweeps):
            noise = sdot(&rows, &residual[0], &one, &residual[0], &one) / n
            if not noise > 1e-11 * tau2:
                break
            total = tau2 + noise
            log_null_odds = log((p - size) * 2.0 / size) + 0.5 * log(total / noise)
            included = magnitude = squares = variance = moved = 0
            for j in range(p):
                estimate = mean[j] + sdot(&rows, &columns[j, 0], &one, &residual[0], &one)
                # The odds of the slab on the estimate's own side, and of the other.
                near = estimate * estimate / (2 * noise) - (fabs(estimate) - mu) ** 2 / (2 * total) - log_null_odds
                near = exp(min(near, 200.0))
                far = near * exp(-2 * fabs(estimate) * mu / total)
                near, far = near / (1 + near + far), far / (1 + near + far)
                near_mean = (fabs(estimate) * tau2 + mu * noise) / total
                far_mean = (fabs(estimate) * tau2 - mu * noise) / total
                change = near * near_mean + far * far_mean
                square = near * near_mean**2 + far * far_mean**2 + (near + far) * tau2 * noise / total
                probability[j] = near + far
                included += near + far
                magnitude += near * near_mean - far * far_mean
                squares += square
                variance += square - change * change
                change = (change if estimate > 0 else -change) - mean[j]
                if change * change > MIN_CHANGE * MIN_CHANGE * noise:
                    mean[j] += change
                    moved += change * change
                    step = -change
                    saxpy(&rows, &step, &columns[j, 0], &one, &residual[0], &one)
            if moved < TOLERANCE * noise * size or not included > 0:
                break
            # An EM step for the prior.
            mu = magnitude / included
            tau2 = max(squares / included - mu * mu, MIN_SLAB_VARIANCE * mu * mu)
            # Onsager's correction keeps a column's own past estimates out of its next one.
            onsager = min(variance / (noise * n), MAX_ONSAGER)
            for j in range(rows):
                change = (1 - DAMPING) * (onsager * residual[j] - correction[j])
                correction[j] += change
                residual[j] += change
            check_interrupt(&due)
    # Probabilities that round to 1 are ordered by the size of their coefficients.
    return inclusion + 1e-9 * np.abs(mean) / (np.abs(mean).max() or 1)
