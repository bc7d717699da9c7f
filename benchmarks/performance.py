"""Prints the tables of docs/performance.md, rewrites them there, and draws its chart. Linux only."""

import timing  # isort: skip

import argparse
import compileall
import multiprocessing
import subprocess
import sys
import warnings
from collections import defaultdict
from functools import partial
from pathlib import Path

import abess
import numpy as np
from problems import PROBLEMS
from races import GLMNET, RACES, entry, outside, outside_version, standardised, timed
from scipy.stats import gmean
from timing import best_time, duration, extra_memory, table

import l0reg
from l0reg import CV, l0fit
from l0reg.datasets import load_khan, load_leukemia, simulate

SEEDS = (1, 2, 3)
SLOW = 8  # a peer that takes more seconds than this on a problem gets no second draw of it
SAME = 1e-3  # scores this close are the same answer


def draw(name, seed=SEEDS[0]):
    return PROBLEMS[name][0](random_state=seed)


def run_draw(entered, name, seed, results):
    """Add to `results[race, name]` our time, the peer's, and our score over its score; or None."""
    entered = [race for race in entered if name in race.problems]
    entered = [race for race in entered if all(run and run[1] < SLOW for run in results[race, name])]
    data, size, known = draw(name, seed), PROBLEMS[name][1], {}
    scaled = standardised(data) if any(race.penalised for race in entered) else None
    for race in entered:
        contestants = race.ours, race.theirs, race.scored_by or race.theirs
        for each in contestants:
            if each not in known:
                known[each] = entry(each, scaled if race.penalised else data, size)
        ours, theirs, scorer = (known[each] for each in contestants)
        if ours is None:
            raise RuntimeError(f"l0reg gave no answer: {race.title}, {name}, seed {seed}")
        results[race, name].append(theirs and scorer and (ours[0], theirs[0], ours[1] / scorer[1]))


def races(names, count):
    entered = [race for race in RACES if not race.runs_outside or outside_version(race.peer)]
    for race in entered:  # imports and compilation are not timed
        for contestant in (race.ours,) if race.runs_outside else (race.ours, race.theirs):
            contestant(standardised(simulate(100, 20, 2)), 2)
    results = defaultdict(list)
    for seed in SEEDS[:count]:
        for name in names:
            run_draw(entered, name, seed, results)
        print(f"Every problem has run with the seed {seed}.", file=sys.stderr, flush=True)
    peers = "".join(f", {race.peer} {outside_version(race.peer)}" for race in entered if race.runs_outside)
    machine = timing.machine("abess", "fastsparsegams", "skglm").removesuffix(".")
    draws = f"Draws of each problem: {count}, or one where the peer took over {SLOW} s."
    tables = summary(entered, names, results), by_problem(entered, names, results), losses(results)
    picture = "![Speed against each peer](performance.png)"
    return "\n\n".join([tables[0], picture, f"{machine}{peers}. {draws}", *tables[1:]])


def finished(runs):
    """Our times, how many times faster they are, and our scores over the peer's."""
    ours, theirs, scores = np.array([run for run in runs if run]).reshape(-1, 3).T
    return ours, theirs / ours, scores


def times(ratio):
    return f"{ratio:.2f}" if ratio < 1.5 else f"{ratio:.1f}"


def summary(entered, names, results):
    rows, speedups = [], {}
    for race in entered:
        own = {name: finished(results[race, name]) for name in names if any(results[race, name])}
        if not own:
            continue
        means = {name: gmean(ratios) for name, (_, ratios, _) in own.items()}
        scores = np.concatenate([scores for _, _, scores in own.values()])
        better, worse = np.sum(scores < 1 - SAME), np.sum(scores > 1 + SAME)
        slowest = min(means, key=means.get)
        speed = times(gmean(list(means.values()))), f"{times(means[slowest])} ({slowest})"
        verdict = f"{better} / {len(scores) - better - worse} / {worse}"
        rows.append([race.title, race.peer, *speed, verdict, f"{scores.max():.3f}"])
        speedups[f"{race.title}, against {race.peer}"] = list(means.values())
    chart(speedups)
    header = ["Times faster (geometric mean)", "Slowest problem", "Answers better / same / worse"]
    return table(["Task", "Peer", *header, "Worst score over the peer's"], rows)


def by_problem(entered, names, results):
    def cell(runs):
        if not any(runs):
            return "no answer from the peer" if runs else ""
        ours, ratios, _ = finished(runs)
        return f"{duration(gmean(ours))}, {times(gmean(ratios))}x"

    header = ["Problem", *(f"{race.title} ({race.peer})" for race in entered)]
    rows = [[name, *(cell(results[race, name]) for race in entered)] for name in names]
    return f"l0reg's time, and how many times faster than the peer that is:\n\n{table(header, rows)}"


def losses(results):
    rows = []
    for (race, name), runs in results.items():
        _, ratios, scores = finished(runs)
        slower, worse = np.sum(ratios < 1), np.sum(scores > 1 + SAME)
        if slower or (worse and race.answers_count):
            cells = f"{slower} of {len(ratios)}", times(ratios.min()), f"{worse} of {len(ratios)}"
            rows.append([race.title, race.peer, name, *cells, f"{scores.max():.3f}"])
    header = ["Task", "Peer", "Problem", "Draws slower", "Least times faster", "Draws worse", "Worst score"]
    lost = f"Where l0reg lost a draw, leaving aside SDARL's answers:\n\n{table(header, sorted(rows))}"
    return lost if rows else "Leaving aside SDARL's answers, l0reg lost no draw."


def chart(speedups):
    import matplotlib.pyplot as plt
    from matplotlib.ticker import LogLocator, NullFormatter

    figure, ax = plt.subplots(figsize=(8, 3.4), layout="constrained")
    for row, ratios in enumerate(speedups.values()):
        ax.plot(ratios, [row] * len(ratios), "o", color="tab:blue", alpha=0.45)
        ax.plot(gmean(ratios), row, "|", color="black", markersize=18, markeredgewidth=2)
    ax.axvline(1, color="tab:red", linewidth=1)
    ax.set(xscale="log", ylim=(len(speedups) - 0.5, -0.5), yticks=range(len(speedups)), yticklabels=speedups)
    ax.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    ax.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    ax.set_xlabel("Times faster than the peer (a dot for each problem; bar: geometric mean)")
    timing.publish_figure(figure, "performance.png", dpi=110)


def against_abess(data, size, kind, groups=None):
    """Each model is scored by l0reg's unpenalised deviance on its columns."""
    ours, fit = timed(l0fit, data.X, data.y, data.family, size=size, groups=groups, n_jobs=1)
    theirs, model = timed(kind(support_size=[size], thread=1, group=groups).fit, data.X, np.asarray(data.y))
    used = np.flatnonzero(model.coef_.reshape(data.X.shape[1], -1).any(axis=1))
    rival = l0fit(data.X[:, used], data.y, data.family, size=len(used))
    return ours, theirs, fit.deviance / rival.deviance


def families():
    grouped = [j for start in range(0, 2000, 250) for j in range(start // 4 * 4, start // 4 * 4 + 4)]
    cases = {
        "multinomial": ({"size": 10, "family": "multinomial"}, 10, abess.MultinomialRegression),
        "cox": ({"size": 10, "family": "cox", "coef": 0.4}, 10, abess.CoxPHSurvivalAnalysis),
        "5 responses": ({"size": 20, "responses": 5, "snr": 1}, 20, abess.MultiTaskRegression),
        "groups of 4": ({"positions": grouped, "snr": 0.5}, 8, abess.LinearRegression, np.arange(2000) // 4),
    }
    rows = []
    for name, (design, *model) in cases.items():
        draws = (simulate(500, 2000, correlation=0.7, random_state=seed, **design) for seed in SEEDS)
        ours, theirs, scores = np.transpose([against_abess(data, *model) for data in draws])
        speed = times(gmean(theirs / ours)), times(min(theirs / ours))
        rows.append([name, duration(gmean(ours)), duration(gmean(theirs)), *speed, f"{scores.max():.3f}"])
    header = ["Model (500 x 2000)", "l0reg", "abess", "Times faster", "Least", "Worst deviance over abess's"]
    return table(header, rows)


def validation():
    if not outside_version("glmnet"):
        return "glmnet was not installed."
    leukemia, khan, genes = load_leukemia(), load_khan(), simulate(71, 4088, 10, correlation=0.8, snr=3)
    cases = {
        "leukemia (38 x 5000)": (leukemia.drop(columns="y"), leukemia.y.factorize()[0], "binomial"),
        "Khan (63 x 2308)": (khan.drop(columns="y"), khan.y.factorize()[0], "multinomial"),
        "gaussian (71 x 4088)": (genes.X, genes.y, "gaussian"),
    }
    rows = []
    for name, (X, y, family) in cases.items():
        X = np.asarray(X, float)
        ours = timed(l0fit, X, y, family, criterion="cv", n_jobs=1)[0]
        rows.append([name, duration(ours), duration(outside(GLMNET, family, X=X, y=y)[0])])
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
        one, two = (best_time(partial(l0fit, data.X, data.y, n_jobs=n, **options), 2, 2)[0] for n in (1, 2))
        rows.append([name, duration(one), duration(two), f"{one / two:.2f}"])
    return table(["Call", "One thread", "Two threads", "Times faster"], rows)


def peak_share(name, dtype):
    data = draw(name)
    X = np.asarray(data.X, dtype)
    l0fit(X[:200, :50], data.y[:200], size=2)
    return extra_memory(lambda: l0fit(X, data.y, size=PROBLEMS[name][1])) / X.nbytes


def memory():
    types = "float64", "float32"
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        rows = [
            [name, *(f"{pool.apply(peak_share, (name, dtype)):.1%}" for dtype in types)]
            for name in ("wide", "tall")
        ]
    return table(["Problem", *types], rows)


def growth():
    rows = []
    for n, p in ((1000, 10_000), (10_000, 10_000), (1000, 100_000)):
        data = simulate(n, p, 20, correlation=0.5, snr=5, random_state=SEEDS[0])
        call = partial(l0fit, data.X, data.y, n_jobs=1)
        peak = extra_memory(call)
        rows.append([f"{n:,} x {p:,}", duration(timed(call)[0]), f"{peak / 2**20:.0f} MB"])
    compileall.compile_dir(Path(l0reg.__file__).parent, quiet=1)  # as pip does
    base = "import pandas, scipy.linalg, formulaic"
    code = f"{base}; import time; t = time.perf_counter(); import l0reg; print(time.perf_counter() - t)"
    extra = min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(3))
    shapes = table(["Shape (20 true terms)", "Default fit", "Extra memory"], rows)
    return f"{shapes}\n\n`import l0reg` takes {duration(extra)} after pandas, scipy.linalg and formulaic."


def main():
    sections = {section.__name__: section for section in (memory, growth, families, validation, threads)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sections", nargs="+", choices=[*sections, "races"])
    parser.add_argument("--problems", nargs="+", choices=list(PROBLEMS), default=list(PROBLEMS))
    parser.add_argument("--draws", type=int, default=len(SEEDS), choices=range(1, len(SEEDS) + 1))
    arguments = timing.options(parser, "sections")
    sections["races"] = partial(races, arguments.problems, arguments.draws)
    warnings.simplefilter("ignore")
    for name in arguments.sections or sections:
        timing.publish(name, sections[name]())


if __name__ == "__main__":
    main()
