"""A start for least squares with many true terms: swept approximate message passing.

After Manoel, Krzakala, Tramel and Zdeborova, "Swept approximate message passing for sparse
estimation", with the prior learned as in Vila and Schniter, "Expectation-maximization
Gaussian-mixture approximate message passing". A coefficient is zero or, with probability size / p,
drawn from an equal mixture of N(mu, tau^2) and N(-mu, tau^2), so a column's sign does not matter.
"""

from libc.math cimport exp, fabs, log, sqrt

from l0reg.kernels.blas cimport axpy, dot
from l0reg.kernels.interrupt cimport check_interrupt
from l0reg.kernels.rows cimport multiply
from l0reg.solvers.operator cimport WorkingSet

import numpy as np

# The share of the last sweep's correction that is kept, and the most of the residual that it may be.
cdef double DAMPING = 0.3
cdef double MOST_FEEDBACK = 0.95
# tau^2 stays above this share of mu^2, or the prior would fix on its first guess.
cdef double LEAST_SPREAD = 0.02
# Changes below this share of the noise in an estimate wait for a later sweep.
cdef double IGNORED = 0.003
cdef double TOLERANCE = 1e-4


def inclusion_probabilities(WorkingSet columns, const double[::1] target, int size, double n, int sweeps):
    """For each single column, after at most `sweeps` sweeps.

    `target` is the residual of the free columns, and `n` the sum of the weights.
    """
    cdef int rows = columns.n, p = columns.n_terms, free = columns.n_free, j, _sweep
    chances = np.zeros(p)
    cdef double[::1] chance = chances, mean = np.zeros(p), correction = np.zeros(rows)
    cdef double[::1] residual = np.array(target), weighted = np.empty(rows)
    cdef double[::1] scale = 1 / np.sqrt(columns.mean_square[free : free + p])
    cdef double[::1] share = np.array(columns.share)
    cdef bint uniform = np.ptp(share) == 0
    cdef double* pull = &residual[0] if uniform else &weighted[0]
    cdef double unit = share[0] if uniform else 1
    cdef double mu = sqrt(0.4 * np.dot(share, np.square(target)) / size), spread = mu * mu, due = 0
    cdef double noise, total, prior, estimate, near, far, near_mean, far_mean, second, change, feedback
    cdef double included, magnitude, squares, variance, moved
    with nogil:
        for _sweep in range(sweeps):
            multiply(rows, &residual[0], &share[0], &weighted[0])
            noise = dot(rows, &residual[0], &weighted[0]) / n
            if not noise > 1e-14 * spread:
                break
            total = spread + noise
            prior = log((p - size) * 2.0 / size) + 0.5 * log(total / noise)
            included = magnitude = squares = variance = moved = 0
            for j in range(p):
                estimate = mean[j] + unit * scale[j] * dot(rows, &columns.z[free + j, 0], pull)
                # The odds of the slab on the estimate's own side, and of the other.
                near = estimate * estimate / (2 * noise) - (fabs(estimate) - mu) ** 2 / (2 * total) - prior
                near = exp(min(near, 200.0))
                far = near * exp(-2 * fabs(estimate) * mu / total)
                near, far = near / (1 + near + far), far / (1 + near + far)
                near_mean = (fabs(estimate) * spread + mu * noise) / total
                far_mean = (fabs(estimate) * spread - mu * noise) / total
                change = near * near_mean + far * far_mean
                second = near * near_mean**2 + far * far_mean**2 + (near + far) * spread * noise / total
                chance[j] = near + far
                included += near + far
                magnitude += near * near_mean - far * far_mean
                squares += second
                variance += second - change * change
                change = (change if estimate > 0 else -change) - mean[j]
                if change * change > IGNORED * IGNORED * noise:
                    mean[j] += change
                    moved += change * change
                    axpy(rows, -change * scale[j], &columns.z[free + j, 0], &residual[0])
                    if not uniform:
                        multiply(rows, &residual[0], &share[0], &weighted[0])
            if moved < TOLERANCE * noise * size or not included > 0:
                break
            mu = magnitude / included
            spread = max(squares / included - mu * mu, LEAST_SPREAD * mu * mu)
            # Onsager's correction keeps a column's own past estimates out of its next one.
            feedback = min(variance / (noise * n), MOST_FEEDBACK)
            for j in range(rows):
                change = (1 - DAMPING) * (feedback * residual[j] - correction[j])
                correction[j] += change
                residual[j] += change
            check_interrupt(&due)
    return chances + 1e-9 * np.abs(mean) / (np.abs(mean).max() or 1)
