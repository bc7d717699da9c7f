"""Have PLINK 1.9 write the files in this folder: ``python tests/datasets/plink/write.py``."""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

HERE = Path(__file__).resolve().parent
sys.path.insert(0, str(HERE.parents[1] / "support"))
from genetics import genotypes  # noqa: E402

rng, n, p = np.random.default_rng(0), 203, 30
counts = genotypes(rng, n, p).astype(int)
trait = (0.9 * counts[:, 7] + rng.normal(size=n)).round(3)
calls = np.array(["A A", "A G", "G G", "0 0"])[np.where(rng.random((n, p)) < 0.02, 3, counts)]
calls[:, 28], calls[:, 29] = "A A", "0 0"
trait[[5, 9]] = -9
ids = [f"rs{j}" for j in range(p)]
ids[21:27] = [".", ".", "twice", "twice", "same", "same"]
places = [(19, 1000 * j + 1000) for j in range(20)] + [("X", j) for j in (5, 6, 7, 8, 9, 10, 10, 11, 12, 13)]

with tempfile.TemporaryDirectory() as folder:
    people = (f"F{i // 2} P{i} 0 0 {2 if i else 0} {trait[i]} {' '.join(calls[i])}\n" for i in range(n))
    Path(folder, "text.ped").write_text("".join(people))
    Path(folder, "text.map").write_text(
        "".join(f"{c} {id} 0 {at}\n" for id, (c, at) in zip(ids, places, strict=True))
    )
    for step in (
        "--file text --make-bed",
        "--bfile study --keep-allele-order --recode A",
        "--bfile study --chr 19 --r square",
        "--bfile study --chr 19 --linear",
    ):
        command = ["plink1.9", *step.split(), "--allow-no-sex", "--memory", "256", "--out", "study"]
        subprocess.run(command, cwd=folder, check=True, capture_output=True)
    for suffix in ("bed", "bim", "fam", "raw", "ld", "assoc.linear"):
        (HERE / f"study.{suffix}").write_bytes(Path(folder, f"study.{suffix}").read_bytes())
