"""The posterior beside SuSiE, and held-out deviance beside cv.glmnet's.

python benchmarks/posterior.py sets        # real genotypes with simulated traits; draws docs/posterior.png
python benchmarks/posterior.py speed       # the cancer studies, and 1,000 x 100,000
python benchmarks/posterior.py prediction

It needs Rscript with susieR, glmnet and jsonlite, and LIBSVM's files (see `fetch_libsvm`).
"""

import timing  # isort: skip

import argparse
import json
import subprocess
import tempfile
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.metrics import log_loss, mean_squared_error
from sklearn.model_selection import RepeatedKFold, RepeatedStratifiedKFold

from l0reg import L0Warning, Posterior, l0fit
from l0reg.datasets import fetch_libsvm, load_hitters, simulate

IN_R = """
read <- function(name, rows) {
    path <- file.path(commandArgs(TRUE)[1], name)
    matrix(readBin(path, "double", file.size(path) / 8), rows)
}
set.seed(0)
"""
GENOTYPES = 'data("N3finemapping", package = "susieR"); answer <- unname(N3finemapping$X)'
SUSIE = """
invisible(susieR::susie(X[, 1:20], Y[, 1]))
answer <- lapply(seq_len(ncol(Y)), function(j) {
    seconds <- system.time(fit <- susieR::susie(X, Y[, j], L = 10))[["elapsed"]]
    list(seconds = seconds, sets = unname(lapply(fit$sets$cs, function(set) I(set - 1))))
})
"""
GLMNET = """
answer <- lapply(seq_len(ncol(tests)), function(j) {
    test <- tests[, j] > 0
    fit <- glmnet::cv.glmnet(X[!test, ], y[!test], family = "FAMILY")
    mean <- predict(fit, X[test, ], s = "lambda.min", type = "response")
    list(mean = c(mean), size = unname(fit$nzero[fit$index[1]]))
})
"""
#: The family, the number of true variants, and their share of the (latent) variance.
TRAITS = [("gaussian", 1, 0.05), ("gaussian", 3, 0.2), ("gaussian", 5, 0.4), ("binomial", 3, 0.5)]


def in_r(script: str, **matrices: np.ndarray) -> Any:
    """The value that `script` gives to `answer`."""
    with tempfile.TemporaryDirectory() as folder:
        lines = [IN_R]
        for name, matrix in matrices.items():
            np.asarray(matrix, float).T.tofile(Path(folder, name))
            lines.append(f'{name} <- read("{name}", {len(matrix)})')
        lines += [script, "cat(jsonlite::toJSON(answer, auto_unbox = TRUE, digits = NA))"]
        Path(folder, "run.R").write_text("\n".join(lines))
        command = ["Rscript", str(Path(folder, "run.R")), folder]
        return json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)


def sample(X: np.ndarray, y: np.ndarray, family: str) -> tuple[Posterior, list[list[int]]]:
    """All that a user waits for: the fit, the chains and the sets."""
    post = l0fit(X, y, family, n_jobs=1).posterior()
    return post, [[int(name[1:]) for name in terms] for terms in post.credible_sets()["terms"]]


def trait(rng: np.random.Generator, X: np.ndarray, family: str, size: int, share: float) -> tuple[Any, ...]:
    truth = rng.choice(X.shape[1], size, replace=False)
    eta = X[:, truth] @ rng.normal(size=size)
    eta *= np.sqrt(share / (1 - share)) / eta.std()
    noise = rng.normal(size=len(X)) if family == "gaussian" else rng.logistic(size=len(X)) * 3**0.5 / np.pi
    return X, eta + noise if family == "gaussian" else 1.0 * (eta + noise > 0), set(truth.tolist())


def race(name: str, family: str, draws: list[tuple[Any, ...]]) -> list[Any]:
    """A row of the table: each cell has our figure, and then SuSiE's."""
    designs = {id(X): X for X, _, _ in draws}
    theirs = [
        answer
        for X in designs.values()
        for answer in in_r(SUSIE, X=X, Y=np.transpose([y for own, y, _ in draws if own is X]))
    ]
    ours = [timing.best_time(partial(sample, X, y, family), 1) for X, y, _ in draws]
    scores = []
    for answers in ([(s, own[1]) for s, own in ours], [(own["seconds"], own["sets"]) for own in theirs]):
        pairs = [(set(own), draw[2]) for draw, (_, sets) in zip(draws, answers, strict=True) for own in sets]
        scores.append(
            [
                sum(len(own & truth) for own, truth in pairs),
                f"{np.mean([bool(own & truth) for own, truth in pairs]):.0%}" if pairs else "-",
                f"{np.median([len(own) for own, _ in pairs]):g}" if pairs else "-",
                timing.duration(np.mean([seconds for seconds, _ in answers])),
            ]
        )
    return [name, sum(len(draw[2]) for draw in draws), *(f"{a} / {b}" for a, b in zip(*scores, strict=True))]


def sets(count: int) -> None:
    rng, X = np.random.default_rng(2), np.array(in_r(GENOTYPES))
    X, rows = (X - X.mean(axis=0)) / X.std(axis=0), []
    picture(*trait(np.random.default_rng(1), X, *TRAITS[2]))
    for family, size, share in TRAITS:
        draws = [trait(rng, X, family, size, share) for _ in range(count)]
        rows.append(race(f"Genotypes, {family}, {size} true", family, draws))
    weak = (
        simulate(100, 1000, 10, correlation=0.5, coef=0.63, noise=1.0, random_state=i) for i in range(count)
    )
    rows.append(race("100 x 1,000, 10 weak", "gaussian", [(own.X, own.y, set(own.support)) for own in weak]))
    rows.append(
        race("Genotypes, noise", "gaussian", [(X, rng.normal(size=len(X)), set()) for _ in range(count)])
    )
    header = ["l0reg / SuSiE", "True variables", "Found", "Sets that hold one", "Median set", "Time"]
    timing.publish("sets", timing.table(header, rows))


def picture(X: np.ndarray, y: np.ndarray, truth: set[int]) -> None:
    post = l0fit(pd.DataFrame(X).add_prefix("SNP "), y).posterior()
    ax = post.plot()
    ax.plot(list(truth), post.inclusion[[f"SNP {j}" for j in truth]], "ko", mfc="none", markersize=11)
    ax.set_title("Real genotypes of 574 people. Rings mark the true causes of a simulated trait", fontsize=9)
    timing.publish_figure(ax.figure, "posterior.png", dpi=100)


def real_sets() -> Iterator[tuple[str, str, np.ndarray, np.ndarray]]:
    studies = {
        "colon": ["colon-cancer"],
        "leukemia": ["leu", "leu.t"],
        "duke": ["duke"],
        "splice": ["splice"],
    }
    for name, files in studies.items():
        table = pd.concat(map(fetch_libsvm, files))
        yield name, "binomial", table.drop(columns="y").to_numpy(float), 1.0 * (table["y"].to_numpy() > 0)
    yield "breast cancer", "binomial", *load_breast_cancer(return_X_y=True)
    yield "diabetes", "gaussian", *load_diabetes(return_X_y=True)
    players = pd.get_dummies(load_hitters().dropna(), drop_first=True)
    yield (
        "hitters",
        "gaussian",
        players.drop(columns="Salary").to_numpy(float),
        np.log(players["Salary"].values),
    )


def speed() -> None:
    large = simulate(1000, 100_000, 10, correlation=0.5, random_state=0)
    problems, rows = [*[*real_sets()][:3], ("simulated", "gaussian", large.X, large.y)], []
    for name, family, X, y in problems:
        seconds, (_, found) = timing.best_time(partial(sample, X, y, family), 3)
        memory = timing.extra_memory(partial(sample, X, y, family))
        (theirs,) = in_r(SUSIE, X=X, Y=y)
        times = f"{timing.duration(seconds)} / {timing.duration(theirs['seconds'])}"
        shape, counts = f"{name}, {len(X):,} x {X.shape[1]:,}", f"{len(found)} / {len(theirs['sets'])}"
        rows.append([shape, times, counts, f"{memory / 1e6:.0f} MB"])
    timing.publish("posterior", timing.table(["l0reg / SuSiE", "Time", "Sets", "Our extra memory"], rows))


def prediction(repeats: int) -> None:
    rows, ratios = [], []
    for name, family, X, y in real_sets():
        folds = RepeatedStratifiedKFold if family == "binomial" else RepeatedKFold
        tests = [
            np.isin(np.arange(len(y)), test)
            for _, test in folds(n_repeats=repeats, random_state=0).split(X, y)
        ]
        theirs = in_r(GLMNET.replace("FAMILY", family), X=X, y=y, tests=np.transpose(tests))
        loss, errors, sizes = log_loss if family == "binomial" else mean_squared_error, [], []
        for test, other in zip(tests, theirs, strict=True):
            default, cv = (l0fit(X[~test], y[~test], family, criterion=own) for own in ("auto", "cv"))
            means = [model.predict(X[test]) for model in (default, cv, default.posterior())]
            errors.append([loss(y[test], mean) for mean in (*means, other["mean"])])
            sizes.append([default.size, cv.size, other["size"]])
        ratios.append(np.sum(errors, axis=0)[:3] / np.sum(errors, axis=0)[3])
        counts = " / ".join(f"{size:.0f}" for size in np.mean(sizes, axis=0))
        rows.append([f"{name}, {len(X):,} x {X.shape[1]:,}", *(f"{r:.2f}" for r in ratios[-1]), counts])
    rows.append(["Geometric mean", *(f"{r:.2f}" for r in np.exp(np.log(ratios).mean(axis=0))), ""])
    header = ["Deviance over glmnet's", "Default", '`"cv"`', "`posterior()`", "Terms: default / cv / glmnet"]
    timing.publish("prediction", timing.table(header, rows))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("task", choices=["sets", "speed", "prediction"])
    parser.add_argument("--draws", type=int, default=20, help="traits of each kind, for sets")
    parser.add_argument("--repeats", type=int, default=2, help="of five folds, for prediction")
    arguments = timing.options(parser, "task")
    warnings.simplefilter("ignore", L0Warning)
    {
        "sets": partial(sets, arguments.draws),
        "speed": speed,
        "prediction": partial(prediction, arguments.repeats),
    }[arguments.task]()
    print(f"\n{timing.machine()}")
