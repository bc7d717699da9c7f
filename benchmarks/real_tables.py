"""The subset search beside abess and L0Learn on real tables, and how often it finds the best subset known.

It needs LIBSVM's files (see `fetch_libsvm`).
"""

import timing  # isort: skip

import warnings

import numpy as np
from problems import TABLES, refitted_loss
from races import (
    abess_default,
    abess_path,
    abess_size,
    entry,
    l0learn_path,
    our_default,
    our_l0_path,
    our_path,
    our_size,
    standardised,
)
from scipy.stats import gmean

from l0reg import l0fit

SEEDS = (1, 2, 3)
TASKS = ((our_size, abess_size), (our_path, abess_path), (our_default, abess_default))
SAME = 1e-3  # losses this close are the same answer
SIZES = range(2, 7)


def _tally(ratios):
    """How many of our losses are lower than the peer's, the same, and higher."""
    better, worse = np.sum(np.less(ratios, 1 - SAME)), np.sum(np.greater(ratios, 1 + SAME))
    return better, len(ratios) - better - worse, worse


def race():
    rows, speedups, losses = [], [], []
    for name, (draw, size) in TABLES.items():
        draws = [draw(random_state=seed) for seed in SEEDS]
        runs = np.array([[[one(data, size) for one in task] for task in TASKS] for data in draws])
        seconds, answers = runs[..., 0], runs[..., 1]  # draws x tasks x (ours, theirs)
        speedups.append(gmean(seconds[..., 1] / seconds[..., 0]))
        losses.append(answers[:, :2, 0] / answers[:, :1, 1])
        times = zip(gmean(seconds[..., 0]), speedups[-1], strict=True)
        rows.append(
            [
                "{}, {:,} x {:,}".format(name, *draws[0].X.shape),
                size,
                *(f"{timing.duration(ours)}, {ratio:.1f}x" for ours, ratio in times),
                "{:.2f} / {:.2f}".format(*gmean(losses[-1])),
                "{:.0f} / {:.0f}".format(*np.median(answers[:, 2], axis=0)),
            ]
        )
    ratios = np.concatenate(losses)
    means = (f"{ratio:.1f}x" for ratio in gmean(speedups))
    rows.append(["Geometric mean", "", *means, "{:.2f} / {:.2f}".format(*gmean(ratios)), ""])
    header = ["Table", "Size", "One size", "Every size", "Default call", "Loss over abess's: one / every"]
    verdicts = (
        f"{task}, the subset is better than abess's in {better} of {len(ratios)} draws, and worse in {worse}."
        for task, (better, _, worse) in zip(
            ("At one size", "Over every size"), map(_tally, ratios.T), strict=True
        )
    )
    table = timing.table([*header, "Terms chosen: l0reg / abess"], rows)
    return f"{table}\n\n{' '.join(verdicts)}\n\n{timing.machine('abess')}"


def _losses_by_size(data, coefs):
    losses = [(np.count_nonzero(coef), refitted_loss(data, coef)) for coef in coefs if coef.any()]
    return dict(sorted(losses, reverse=True))  # the least loss of each size comes last


def l0_paths():
    rows, speedups, ratios = [], [], []
    for name, (draw, size) in TABLES.items():
        seconds, own = [], []
        for data in (standardised(draw(random_state=seed)) for seed in SEEDS):
            runs = our_l0_path(data, size), entry(l0learn_path, data, size)
            if runs[1] is None:  # fastsparsegams 0.2.0 reads out of bounds, and now and then crashes
                timing.DEPARTURES.append(f"L0Learn gave no answer on {name}")
                continue
            ours, theirs = (_losses_by_size(data, coefs) for _, coefs in runs)
            seconds.append([time for time, _ in runs])
            own += [ours[k] / theirs[k] for k in ours.keys() & theirs.keys()]
        ours, theirs = gmean(seconds)
        speedups.append(theirs / ours)
        ratios += own
        rows.append([name, f"{timing.duration(ours)}, {theirs / ours:.1f}x", *_verdict(own)])
    rows.append(["All", f"{gmean(speedups):.1f}x", *_verdict(ratios)])
    header = ["Table", "L0 path", "Loss over L0Learn's", "Subsets better / same / worse"]
    return f"{timing.table(header, rows)}\n\n{timing.machine('fastsparsegams')}"


def _verdict(ratios):
    return f"{gmean(ratios):.2f}", " / ".join(map(str, _tally(ratios)))


def optimum():
    ratios = {"gaussian": [], "binomial": []}
    for draw, _ in TABLES.values():
        for data in (draw(random_state=seed) for seed in SEEDS):
            for size in SIZES:
                fits = (l0fit(data.X, data.y, data.family, size=size, solver=s) for s in ("auto", "thorough"))
                default, thorough = (refitted_loss(data, fit.coef) for fit in fits)
                ratios[data.family].append(max(default / thorough, 1))
    rows = [
        [family, len(own), f"{np.mean(np.less(own, 1 + SAME)):.0%}", f"{gmean(own):.3f}", f"{max(own):.2f}"]
        for family, own in ratios.items()
    ]
    return timing.table(["Family", "Cases", "As good", "Loss over its: mean", "Worst"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    timing.publish("real", race())
    timing.publish("real l0", l0_paths())
    timing.publish("optimum", optimum())
