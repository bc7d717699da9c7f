"""The fits behind the files in saved/. Run this to write the files of a new format version."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd

from l0reg import l0fit, l0glm
from l0reg.results.saving import FORMAT, VERSIONS

FOLDER = Path(__file__).parents[1] / "saved"


def table():
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(150, 4)), columns=["a", "b", "c d", "e"])
    data["site"], data["years"] = rng.choice(["north", "south", "west"], 150), rng.uniform(1, 3, 150)
    eta = np.sin(2 * data.a) + data["c d"] / 2 + (data.site == "south")
    data["visits"], data["y"] = rng.poisson(data.years * np.exp(eta)), rng.normal(eta, 0.3)
    data["time"], data["event"] = rng.exponential(np.exp(-eta)).round(2), rng.random(150) < 0.8
    data["kind"] = pd.cut(eta + rng.normal(size=150), 3, labels=["low", "mid", "high"])
    return data


def fits(data):
    return {
        "poisson": l0glm("visits ~ ns(a, df=4) + b + `c d` + site + offset(log(years))", data, "poisson"),
        "gaussian": l0glm("y ~ bs(a, df=5) + scale(`c d`) + b:site + site", data, size=4, criterion="cv"),
        "cox": l0glm("Surv(time, event) ~ poly(a, 3) + b + `c d` + site", data, "cox", size=3),
        "multinomial": l0glm("kind ~ a + b + `c d` + site", data, "multinomial", size=2, keep=["site"]),
        "matrix": l0fit(data[["a", "b", "c d", "e"]], data.y > 0, "binomial", size=2),
    }


if __name__ == "__main__":
    folder, data = FOLDER / f"version{VERSIONS[FORMAT]}", table()
    folder.mkdir(parents=True)
    data[:6].to_csv(folder / "rows.csv", index=False)
    for name, fit in fits(data).items():
        fit.save(folder / f"{name}.json")
        fit.predict(data[:6]).to_csv(folder / f"{name}.csv", index=False)
        if name == "poisson":
            (folder / f"{name}.pickle").write_bytes(pickle.dumps(fit, protocol=0))
