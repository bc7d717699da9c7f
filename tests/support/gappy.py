"""A table with gaps, a step, a bend and an interaction; and each piece's column, worked out from its name."""

import re

import numpy as np
import pandas as pd

RIGHT = "a + b + k + g + o"


def gappy(n=500, seed=0, share=0.08):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {
            "a": rng.uniform(0, 100, n),
            "b": rng.lognormal(size=n),
            "k": rng.integers(1, 5, n).astype(float),
            "g": rng.choice(list("uvwx"), n),
            "o": pd.Categorical(rng.choice(["lo", "mid", "hi"], n), ["lo", "mid", "hi"], ordered=True),
        }
    )
    high = table.a >= 45
    eta = (
        high + 0.7 * np.minimum(table.b, 2) + high * table.g.isin(["u", "w"]) + 0.4 * table.o.cat.codes - 1.7
    )
    table = table.mask(rng.random(table.shape) < share)
    return table.assign(eta=eta, y=rng.normal(eta, 0.5))


def column_of(name, train, new):
    if " & " in name:
        first, second = name.split(" & ")
        return column_of(first, train, new) * column_of(second, train, new)
    if found := re.fullmatch(r"is\.na\((\w+)\)", name):
        return new[found[1]].isna().to_numpy(float)
    label, word, rest = (*name.split(" ", 2), "", "")[:3]
    if word in ("=", "in"):
        return (
            new[label].astype(object).fillna("(missing)").isin(rest.strip("{}").split(", ")).to_numpy(float)
        )
    seen = train[label]
    x, cut = new[label].fillna(seen.median()).clip(seen.min(), seen.max()).to_numpy(float), float(rest or 0)
    forms = {
        "": x,
        ">=": x >= cut,
        "<": x < cut,
        "over": np.maximum(x - cut, 0),
        "under": np.maximum(cut - x, 0),
    }
    return forms[word].astype(float)


def columns_of(names, train, new):
    return pd.DataFrame({name: column_of(name, train, new) for name in names}, new.index)
