"""Fine mapping from summary statistics beside susie_rss, and fits on PLINK files.

python benchmarks/genetics.py sets    # needs Rscript, with susieR and jsonlite
python benchmarks/genetics.py plink   # needs plink1.9
"""

import timing  # isort: skip

import argparse
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from bed_reader import open_bed
from posterior import GENOTYPES, in_r

from l0reg import l0fit, l0sumstats
from l0reg.datasets import read_plink

SUSIE_RSS = """
invisible(loadNamespace("susieR"))
answer <- lapply(seq_len(ncol(Z)), function(j) {
    seconds <- system.time(fit <- susieR::susie_rss(Z[, j], R, n = n[1]))[["elapsed"]]
    list(seconds = seconds, sets = unname(lapply(fit$sets$cs, function(set) I(set - 1))))
})
"""
STUDY = 10_000
#: Each number of causes, with each chi-square of them all.
TRAITS = [(size, strength) for size in (1, 2, 3, 5) for strength in (60, 200, 600)]
#: Where R comes from, the copies of the region side by side, and how many samples are drawn.
LOCI = [
    ("own", 1, 4),
    ("500 redrawn", 1, 6),
    ("287 others", 1, 6),
    ("500 redrawn", 5, 1),
    ("287 others", 5, 1),
]


def standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean(axis=0)) / values.std(axis=0)


def samples(rng: np.random.Generator, people: np.ndarray, panel: str, tiles: int) -> list[np.ndarray]:
    """The study's genotypes and the panel's. Each tile is drawn apart, so tiles are unlinked."""
    parts = []
    for _ in range(tiles):
        one, other = np.array_split(rng.permutation(len(people)), 2)
        study = rng.choice(one if panel == "287 others" else len(people), STUDY)
        rows = {"own": study, "500 redrawn": rng.choice(len(people), 500), "287 others": other}[panel]
        parts.append((people[study], people[rows]))
    both = [np.hstack(side) for side in zip(*parts, strict=True)]
    varies = np.all([side.std(axis=0) > 1e-3 for side in both], axis=0)
    return [standardised(side[:, varies]) for side in both]


def trait(rng: np.random.Generator, X: np.ndarray, size: int, strength: float) -> tuple[np.ndarray, set[int]]:
    causes = rng.choice(X.shape[1], size, replace=False)
    y = standardised(X[:, causes] @ rng.normal(size=size)) * np.sqrt(strength / STUDY) + rng.normal(
        size=STUDY
    )
    r = standardised(y) @ X / STUDY
    return r * np.sqrt((STUDY - 2) / (1 - r**2)), set(causes.tolist())


def ours(z: np.ndarray, R: np.ndarray, ld_rows: int | None) -> dict[str, Any]:
    """All that a user waits for: the checks, the fit, the chains and the sets."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always")
        seconds, table = timing.best_time(
            lambda: l0sumstats(z, R, STUDY, ld_rows=ld_rows, n_jobs=1).posterior().credible_sets(), 1
        )
    sets = [[int(name[1:]) for name in terms] for terms in table["terms"]]
    return {"seconds": seconds, "sets": sets, "flips": any("flipped" in str(w.message) for w in raised)}


def scores(answers: list[dict[str, Any]], truths: list[set[int]]) -> list[Any]:
    pairs = [(set(own), truth) for one, truth in zip(answers, truths, strict=True) for own in one["sets"]]
    return [
        sum(len(own & truth) for own, truth in pairs),
        sum(not own & truth for own, truth in pairs),
        f"{np.median([len(own) for own, _ in pairs]):g}",
        timing.duration(np.mean([one["seconds"] for one in answers])),
    ]


def sets() -> None:
    rng, people, rows = np.random.default_rng(2027), np.array(in_r(GENOTYPES)), []
    for panel, tiles, count in LOCI:
        truths, estimated, told, theirs = [], [], [], []
        for _ in range(count):
            X, reference = samples(rng, people, panel, tiles)
            R = (reference.T @ reference / len(reference)).round(6)  # as PLINK writes it
            zs, causes = zip(*(trait(rng, X, *kind) for kind in TRAITS), strict=True)
            truths += causes
            theirs += in_r(SUSIE_RSS, R=R, Z=np.transpose(zs), n=np.array([STUDY]))
            estimated += [ours(z, R, None) for z in zs]
            told += [ours(z, R, len(reference)) for z in zs]
        cells = zip(*(scores(own, truths) for own in (estimated, told, theirs)), strict=True)
        flips = f"{sum(one['flips'] for one in estimated)} of {len(truths)}"
        label = f"{1000 * tiles:,} variants, {panel}"
        rows.append([label, sum(map(len, truths)), *(" / ".join(map(str, cell)) for cell in cells), flips])
        print(rows[-1], flush=True)
    header = ["l0reg / with `ld_rows` / susie_rss", "Causes", "Found", "False sets", "Median set", "Time"]
    timing.publish("sumstats", timing.table([*header, "False warnings of flips"], rows))


def in_pieces(stem: Path, y: np.ndarray) -> list[Any]:
    return l0fit(read_plink(stem).X, y).selected


def in_memory(stem: Path, y: np.ndarray) -> list[Any]:
    return l0fit(np.nan_to_num(open_bed(stem.with_suffix(".bed")).read(), copy=False, nan=1), y).selected


def plink() -> None:
    rows = []
    for n, p in ((5000, 10_000), (5000, 100_000), (50_000, 10_000)):
        with tempfile.TemporaryDirectory() as folder:
            stem = Path(folder, "study")
            command = [
                "plink1.9",
                "--dummy",
                str(n),
                str(p),
                "0.01",
                "--seed",
                "1",
                "--make-bed",
                "--out",
                stem,
            ]
            subprocess.run(command, check=True, capture_output=True)
            causes = np.asarray(read_plink(stem).X[:, :: p // 5])
            y = 0.3 * causes.sum(axis=1) + np.random.default_rng(0).normal(size=n)
            rows.append([f"{n:,} x {p:,}", f"{stem.with_suffix('.bed').stat().st_size / 1e6:.0f} MB"])
            for fit in (partial(in_pieces, stem, y), partial(in_memory, stem, y)):
                seconds, selected = timing.best_time(fit, 1)
                assert len(selected) == 5
                rows[-1].append(f"{timing.duration(seconds)}, {timing.extra_memory(fit) / 1e6:,.0f} MB")
    timing.publish(
        "plink", timing.table(["Samples x variants", "File", "`read_plink`", "Read whole, as float32"], rows)
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("part", choices=["sets", "plink"])
    {"sets": sets, "plink": plink}[parser.parse_args().part]()
