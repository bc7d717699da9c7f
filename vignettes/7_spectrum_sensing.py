# %% [markdown]
# # Several responses: spectrum sensing
#
# A radio wants to know which channels of a wide band are in use, but cannot sample fast enough to see them
# all. A multi-coset sampler keeps only n of every p samples. Each of these n slow streams is then a known
# mixture of all p channels:
#
#     Y = X B + noise
#
# Y has a row for each stream and a column for each of m snapshots. Row j of B is the signal in channel j, and
# is zero if the channel is free. So this is a regression with m complex responses that share a few columns.
# The problem is from She, Shen and Barbu, "Slow kill for big data learning", section IV-D. They use a
# recorded signal; ours is simulated, so the figures are not comparable with theirs.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from l0reg import SlowKill, l0fit

STREAMS, CHANNELS, SNAPSHOTS = 24, 100, 6


def sense(busy, seed):
    """X, Y and B for `busy` channels of unequal power, with the noise 15 dB below their sum."""
    rng = np.random.default_rng(seed)

    def normal(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    delays = rng.choice(CHANNELS, STREAMS, replace=False)
    X = np.exp(2j * np.pi * np.outer(delays, np.arange(CHANNELS)) / CHANNELS)
    B = np.zeros((CHANNELS, SNAPSHOTS), complex)
    B[rng.choice(CHANNELS, busy, replace=False)] = rng.uniform(1, 2, (busy, 1)) * normal(busy, SNAPSHOTS)
    noise = 10 ** (-15 / 20) * np.sqrt(np.mean(np.abs(X @ B) ** 2))
    return X, X @ B + noise * normal(STREAMS, SNAPSHOTS), B


# %% [markdown]
# ## Which channels are busy?
#
# `l0fit` takes complex arrays as they are. With a matrix for `y`, a column is selected for all the responses
# or for none.

# %%
X, Y, B = sense(busy=8, seed=0)
fit = l0fit(X, Y, intercept=False)
print("busy: ", np.flatnonzero(B.any(axis=1)))
print("found:", np.flatnonzero(fit.coef.any(axis=1)))
print(fit.params.iloc[:3, :3].round(2))

# %% [markdown]
# Each selected channel has a complex coefficient for each snapshot. Their root mean square is the spectrum:

# %% alt="The true and the recovered amplitude of each channel"
figure, ax = plt.subplots(figsize=(9, 2.8), layout="constrained")
ax.bar(range(CHANNELS), np.sqrt(np.mean(np.abs(fit.coef) ** 2, axis=1)), label="recovered")
ax.plot(np.sqrt(np.mean(np.abs(B) ** 2, axis=1)), "k.", label="true")
ax.set(xlabel="Channel", ylabel="Amplitude")
figure.legend(loc="outside right upper")

# %% [markdown]
# ## How many are busy?
#
# That fit chose the number by the default criterion. With only 24 streams, the choice gets harder as the band
# fills. Here are the numbers chosen in three draws; the paper uses PIC.

# %%
counts = {}
for busy in [4, 8, 12]:
    draws = [sense(busy, seed) for seed in range(3)]
    counts[f"{busy} busy"] = {
        criterion: [l0fit(X, Y, intercept=False, criterion=criterion).size for X, Y, _ in draws]
        for criterion in ["auto", "pic", "cv"]
    }
print(pd.DataFrame(counts))

# %% [markdown]
# The default is right while the band is sparse, and takes far too few once the busy channels number half the
# streams. PIC runs to the largest size that it allows, as it warns. Cross-validation stays close throughout.

# %% [markdown]
# ## Beside matching pursuit
#
# The usual method is Tropp, Gilbert and Strauss's simultaneous orthogonal matching pursuit (SOMP). It adds
# the channel that correlates most with the residuals, refits, and never takes a channel back.


# %%
def somp(X, Y, size):
    chosen, residuals = [], Y
    for _ in range(size):
        chosen.append(np.abs(X.conj().T @ residuals).sum(axis=1).argmax())
        coefficients = np.linalg.lstsq(X[:, chosen], Y, rcond=None)[0]
        residuals = Y - X[:, chosen] @ coefficients
    B = np.zeros((X.shape[1], Y.shape[1]), complex)
    B[chosen] = coefficients
    return B


# %% [markdown]
# We tell every method how many channels are busy, and measure the paper's error, |estimate - B| / |B|, over
# ten draws. The oracle is least squares on the truly busy channels, so its error is the noise's alone.

# %% alt="The error of each method against the number of busy channels"
rows = []
for busy in [4, 8, 10, 12, 14, 16]:
    for seed in range(10):
        X, Y, B = sense(busy, seed)
        estimates = {
            "SOMP": somp(X, Y, busy),
            "slow kill": l0fit(X, Y, intercept=False, size=busy, solver="slowkill").coef,
            "no shrinkage": l0fit(X, Y, intercept=False, size=busy, solver=SlowKill(shrinkage=0)).coef,
            "default": l0fit(X, Y, intercept=False, size=busy).coef,
            "oracle": np.linalg.pinv(X * B.any(axis=1)) @ Y,
        }
        errors = {name: np.linalg.norm(b - B) / np.linalg.norm(B) for name, b in estimates.items()}
        rows.append({"Busy channels": busy, **errors})
means = pd.DataFrame(rows).groupby("Busy channels").mean()
print(means.round(2))

figure, ax = plt.subplots(figsize=(7, 3.5), layout="constrained")
means.plot(ax=ax, style=["o-", "s-", "s--", "^-", "k:"], ylabel="Relative error", ylim=(0, None))

# %% [markdown]
# With few busy channels every method matches the oracle. As the band fills, mixtures of busy channels come to
# resemble a free one, and SOMP cannot undo such a pick. The default search can exchange it, and stays with
# the oracle. Slow kill alone does no better than SOMP here, unlike on the paper's signal. Its default
# shrinkage is heavy for so few rows; without it, the error in a full band is lower.
