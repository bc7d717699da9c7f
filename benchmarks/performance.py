"""Rewrites the tables and the chart of docs/performance.md. Name some sections to run only those."""

import timing  # isort: skip

import compileall
import multiprocessing
import subprocess
import sys
import tempfile
import warnings
from functools import cache, partial
from pathlib import Path

import abess
import numpy as np
from problems import PROBLEMS
from races import RACES
from timing import best_time, duration, extra_memory, table

import l0reg
from l0reg import CV, l0fit
from l0reg.datasets import load_khan, load_leukemia, simulate

SEED = 1
LIMIT = 60  # seconds for one contestant on one problem


def draw(name):
    return PROBLEMS[name][0](random_state=SEED)


@cache
def entry(contestant, name):
    """`measure`, in a process of its own, since a peer does not always finish. None if it did not."""
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            return pool.apply_async(measure, (contestant, name)).get(LIMIT)
        except multiprocessing.TimeoutError:
            return None


def measure(contestant, name):
    """The time, the score, and the time of one product of X with a vector."""
    data, size = draw(name), PROBLEMS[name][1]
    contestant(simulate(100, 20, 2, data.family), 2)  # imports and compilation are not timed
    seconds, score = best_time(lambda: contestant(data, size))
    return seconds, score(), best_time(lambda: data.y.astype(float) @ data.X)[0]


def races():
    speedups, summary, details = {}, [], []
    for race in RACES.values():
        rows, ratios, scores = [], [], []
        for name in race.problems:
            ours, score, one_pass = entry(race.ours, name)
            if entry(race.theirs, name) is None:
                rows.append([name, duration(ours), round(ours / one_pass), f"no answer in {LIMIT} s", "", ""])
                continue
            theirs, rival, _ = entry(race.theirs, name)
            ratios.append(theirs / ours)
            scores.append(score / rival)
            rows.append(
                [
                    name,
                    duration(ours),
                    round(ours / one_pass),
                    duration(theirs),
                    f"{ratios[-1]:.1f}",
                    f"{scores[-1]:.3f}",
                ]
            )
        speedups[f"{race.title}, against {race.peer}"] = ratios
        better, worse = sum(s < 0.999 for s in scores), sum(s > 1.001 for s in scores)
        mean = np.exp(np.mean(np.log(ratios)))
        verdict = f"{better} / {len(scores) - better - worse} / {worse}"
        summary.append([race.title, race.peer, f"{mean:.1f}", f"{min(ratios):.1f}", verdict])
        header = ["Problem", "l0reg", "In passes", race.peer, "Times faster", "Score over the peer's"]
        details.append(f"### {race.title}\n\n{table(header, rows)}")
    chart(speedups)
    header = ["Task", "Peer", "Times faster (geometric mean)", "Least", "Answers better / same / worse"]
    machine = timing.machine("abess", "fastsparsegams", "skglm")
    return "\n\n".join(
        [table(header, summary), "![Speed against each peer](performance.png)", machine, *details]
    )


def chart(speedups):
    import matplotlib.pyplot as plt

    figure, ax = plt.subplots(figsize=(7.5, 2.8), layout="constrained")
    for row, ratios in enumerate(speedups.values()):
        ax.plot(ratios, [row] * len(ratios), "o", color="tab:blue", alpha=0.45)
        ax.plot(np.exp(np.mean(np.log(ratios))), row, "|", color="black", markersize=18, markeredgewidth=2)
    ax.axvline(1, color="tab:red", linewidth=1)
    ax.set(xscale="log", ylim=(len(speedups) - 0.5, -0.5), yticks=range(len(speedups)), yticklabels=speedups)
    ax.set_xticks([1, 2, 5, 10, 20, 50, 100], [1, 2, 5, 10, 20, 50, 100])
    ax.set_xlabel("Times faster than the peer (a dot for each problem; bar: geometric mean)")
    figure.savefig(timing.DOCS / "performance.png", dpi=110)


def families():
    """Each model is scored by l0reg's unpenalised deviance on its columns."""
    shape = {"n": 500, "p": 2000, "correlation": 0.7, "random_state": SEED}
    groups = np.arange(2000) // 4
    grouped = [j for start in range(0, 2000, 250) for j in range(start // 4 * 4, start // 4 * 4 + 4)]
    cases = {
        "multinomial": (
            simulate(size=10, family="multinomial", **shape),
            10,
            abess.MultinomialRegression,
            {},
        ),
        "cox": (simulate(size=10, family="cox", coef=0.4, **shape), 10, abess.CoxPHSurvivalAnalysis, {}),
        "5 responses": (simulate(size=20, responses=5, snr=1, **shape), 20, abess.MultiTaskRegression, {}),
        "groups of 4": (
            simulate(positions=grouped, snr=0.5, **shape),
            8,
            abess.LinearRegression,
            {"groups": groups},
        ),
    }
    rows = []
    for name, (data, size, kind, options) in cases.items():
        ours, fit = best_time(partial(l0fit, data.X, data.y, data.family, size=size, n_jobs=1, **options))
        peer = kind(support_size=[size], thread=1, **({"group": groups} if options else {}))
        theirs, model = best_time(partial(peer.fit, data.X, np.asarray(data.y)))
        used = np.flatnonzero(model.coef_.reshape(2000, -1).any(axis=1))
        rival = l0fit(data.X[:, used], data.y, data.family, size=len(used))
        rows.append(
            [
                name,
                duration(ours),
                duration(theirs),
                f"{theirs / ours:.1f}",
                f"{fit.deviance / rival.deviance:.3f}",
            ]
        )
    return table(["Model (500 x 2000)", "l0reg", "abess", "Times faster", "Deviance over abess's"], rows)


def glmnet_seconds(X, y, family):
    with tempfile.TemporaryDirectory() as folder:
        np.column_stack([y, X]).astype(float).tofile(path := Path(folder) / "data")
        script = (
            f'suppressMessages(library(glmnet)); d <- matrix(readBin("{path}", "double", 1e8), '
            f"{len(y)}, byrow=TRUE);"
            "x <- d[, -1]; cat(min(replicate(5, system.time(suppressWarnings("
            f'cv.glmnet(x, d[, 1], family="{family}")))[["elapsed"]])))'
        )
        return float(
            subprocess.run(["Rscript", "-e", script], capture_output=True, check=True, text=True).stdout
        )


def validation():
    leukemia, khan, genes = load_leukemia(), load_khan(), simulate(71, 4088, 10, correlation=0.8, snr=3)
    cases = {
        "leukemia (38 x 5000)": (leukemia.drop(columns="y"), leukemia.y.factorize()[0], "binomial"),
        "Khan (63 x 2308)": (khan.drop(columns="y"), khan.y.factorize()[0], "multinomial"),
        "gaussian (71 x 4088)": (genes.X, genes.y, "gaussian"),
    }
    rows = []
    for name, (X, y, family) in cases.items():
        X = np.asarray(X, float)
        ours = best_time(partial(l0fit, X, y, family, criterion="cv", n_jobs=1))[0]
        rows.append([name, duration(ours), duration(glmnet_seconds(X, y, family))])
    return table(["Data", '`criterion="cv"`', "`cv.glmnet`"], rows)


def threads():
    data = draw("wide")
    calls = {
        "wide, sizes 0 to 75": {"max_size": 75},
        "the same under 5-fold CV at one ridge": {"max_size": 75, "criterion": CV(5), "ridge": 0},
        "the same with the ridge tuned": {"max_size": 75, "criterion": "cv"},
    }
    rows = []
    for name, options in calls.items():
        one, two = (best_time(partial(l0fit, data.X, data.y, n_jobs=n, **options), 3, 10)[0] for n in (1, 2))
        rows.append([name, duration(one), duration(two), f"{one / two:.2f}"])
    return table(["Call", "One thread", "Two threads", "Times faster"], rows)


def peak_share(name, dtype, order, solver):
    data = draw(name)
    X = np.asarray(data.X, dtype, order)
    l0fit(X[:200, :50], data.y[:200], size=2)
    return extra_memory(lambda: l0fit(X, data.y, size=PROBLEMS[name][1], solver=solver)) / X.nbytes


def memory():
    rows, fresh = [], multiprocessing.get_context("spawn")
    for name in ("wide", "tall"):
        for dtype, order in (("float64", "C"), ("float64", "F"), ("float32", "C")):
            with fresh.Pool(1, maxtasksperchild=1) as pool:
                shares = [
                    pool.apply(peak_share, (name, dtype, order, solver)) for solver in ("auto", "sdarl")
                ]
            rows.append([name, f"{dtype}, {order}", *(f"{share:.1%}" for share in shares)])
    return table(["Problem", "X", "`auto`", "SDARL"], rows)


def growth():
    rows = []
    for n, p in ((1000, 10_000), (10_000, 10_000), (1000, 100_000)):
        data = simulate(n, p, 20, correlation=0.5, snr=5, random_state=SEED)
        call = partial(l0fit, data.X, data.y, n_jobs=1)
        peak = extra_memory(call)
        rows.append([f"{n:,} x {p:,}", duration(best_time(call)[0]), f"{peak / 2**20:.0f} MB"])
    compileall.compile_dir(Path(l0reg.__file__).parent, quiet=1)  # as pip does
    base = "import pandas, scipy.linalg, formulaic"
    code = f"{base}; import time; t = time.perf_counter(); import l0reg; print(time.perf_counter() - t)"
    extra = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))
    shapes = table(["Shape (20 true terms)", "Default fit", "Extra memory"], rows)
    return f"{shapes}\n\n`import l0reg` takes {duration(extra)} after pandas, scipy.linalg and formulaic."


SECTIONS = {section.__name__: section for section in (races, families, validation, threads, memory, growth)}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name in sys.argv[1:] or SECTIONS:
        timing.publish("performance.md", name, SECTIONS[name]())
