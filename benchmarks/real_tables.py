"""The subset search beside abess on real tables, and how often it finds the best subset known.

It needs LIBSVM's files (see `fetch_libsvm`).
"""

import timing  # isort: skip

import warnings

import numpy as np
from problems import TABLES, refitted_loss
from races import abess_default, abess_path, abess_size, our_default, our_path, our_size
from scipy.stats import gmean

from l0reg import l0fit

SEEDS = (1, 2, 3)
TASKS = ((our_size, abess_size), (our_path, abess_path), (our_default, abess_default))
SAME = 1e-3  # losses this close are the same answer
SIZES = range(2, 7)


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
        f"{task}, the subset is better than abess's in {np.sum(own < 1 - SAME)} of {len(own)} draws, "
        f"and worse in {np.sum(own > 1 + SAME)}."
        for task, own in zip(("At one size", "Over every size"), ratios.T, strict=True)
    )
    table = timing.table([*header, "Terms chosen: l0reg / abess"], rows)
    return f"{table}\n\n{' '.join(verdicts)}\n\n{timing.machine('abess')}"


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
    timing.publish("optimum", optimum())
