"""Formulas and what R's model.matrix makes of them.

Running this file needs R, and writes tests/formula/model_matrices.tsv. The tests need only that file.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

RECORD = Path(__file__).parents[1] / "formula" / "model_matrices.tsv"

CHOSEN = """
I(2*k %% 3); I(k %% 3*2); I(-k %% 3); I(2^k %% 5); I(x - k %/% 2 * z); I(10/k %/% 1); I(k %% 4 %% 3)
I(x * k %in% c(1, 2)); I(!k %in% 2:3); I(k + 1 %in% 1); I(p %% 1e-1); I(k %in% -1:2*x); I(k %in% (1:2*2))
x/z %in% p; x*z %in% g; x %in% g:h; x:z %in% g*h; (x + z) %in% g; g/h/x; (g + h)/x; g/(x + z); x*z/g
x + z + -x; x + z - -x; x + -1; (x + z + g)^2 - x:g; x:(z + g)^2; splines::ns(x, 3); I(k + 1L)
ifelse(is.na(m), 0, m); ifelse(is.na(x), 0, m > 0); I(is.na(m) | q > 0); I(!is.na(m) & m > 0); is.na(m) + x
ifelse(x > 0, m, 0); I(x > 0 | m > 0); I(x > 0 & m > 0); I(!(m > 0)); I(log(x) > 0); I(f %in% c("a", "b"))
I(f == "a"); ifelse(is.na(f), "none", f); ifelse(is.na(m), f == "a", FALSE); ifelse(m > 0, "up", "down")
ifelse(x > 1, NA, x); ifelse(x > 1, NA, g); ifelse(is.na(m), f > "a", 0); I(sqrt(x) > 1 | z > 0)
I(k == "1"); I(k != "2"); I(k %in% c("1", "3")); I(d == 10); I(d %in% c(10, 30)); I(factor(k) == "2")
I(x > 0):z; I(x > 0)*z; 0 + I(x > 0); I(x > 0):g; I(x > 0):I(z > 0); z + I(x > 0):z; 0 + z + is.na(m)
x:z + x:g; x:g + x:z; x:g + x:h; 0 + x:z + x:g; 0 + x + x:g; g:h + g:x; x:z:g + x:z:h; 0 + x:g + g:h
relevel(factor(k), ref=3); relevel(factor(k + 1), ref=3); relevel(factor(k + 1), ref="3")
relevel(factor(g), 2); relevel(relevel(factor(g), "w"), 3); relevel(cut(x, c(-9, 0, 1, 9)), ref=2)
cut(k, c(1, 2, 5), include.lowest=TRUE); cut(k, c(1, 2, 5)); cut(k, c(1, 3, 5), right=FALSE)
cut(k, c(1, 3, 5), right=FALSE, include.lowest=TRUE); cut(x, 3); cut(x, 4, labels=FALSE); cut(k, 0:5)
cut(x, quantile(x)); cut(x, quantile(x), include.lowest=TRUE); cut(p, seq(0, 4, by=1)); cut(x, 3, FALSE)
cut(x, c(-Inf, quantile(x, c(0.3, 0.6)), Inf)); cut(x, quantile(x, seq(0, 1, length.out=4)), labels=FALSE)
cut(x, c(-9, 0, 9), labels=c("low", "high")); as.integer(cut(x, 3)); I(cut(x, c(-1, 0, 1)) == "(0,1]")
pmax(m, 0, na.rm=TRUE); pmin(m, q, na.rm=TRUE); pmax(m, x); pmin(x, z, 0); I(m - mean(m, na.rm=TRUE))
factor(g, labels=c("c", "b", "a")); factor(k, labels="L"); factor(k, 1:5, c("a", "a", "b", "b", "c"))
factor(g, levels=c("w", "u", "v")); factor(k, levels=c("5", "4", "3", "2", "1")); as.factor(k); factor(x > 0)
as.numeric(o); as.integer(o); as.numeric(factor(g)); as.numeric(factor(2 * k)); as.numeric(x > 0)
as.numeric(as.character(d)); as.numeric(factor(g, levels=c("w", "t", "v", "u"))); as.numeric(o):x
as.numeric(factor(f)); as.character(o); as.character(k); I(factor(k)); o; o*x; f + m; as.integer(x)
C(o, contr.sum); C(o, contr.helmert); C(o, contr.poly); C(o, contr.sum):x + x; C(o, contr.sum)*h
poly(x, 3); poly(x, 2, raw=TRUE); poly(x, 2):g; ns(x, df=4); ns(x, knots=c(-0.5, 0.5)); bs(x, df=5)
bs(p, degree=2, knots=1); ns(x, 2, Boundary.knots=c(-1, 1)); scale(x); scale(x, center=FALSE)
scale(x, scale=FALSE); log(p, 2); round(x); round(p, 1); round(k / 2); I(x / sd(x)); I(x > median(x))
"""
NUMBERS = ["x", "z", "p", "k", "m"]
VARIABLES = ["x", "z", "p", "g", "h", "o", "I(x > 0)", "log(p)", "factor(k > 2)", "poly(z, 2)"]

R_SCRIPT = """
library(splines)
data <- read.csv(commandArgs(TRUE)[1], na.strings = "", colClasses = c(d = "factor"))
data$o <- factor(data$o, c("low", "mid", "high"))
for (right in readLines(commandArgs(TRUE)[2])) try({
  frame <- suppressWarnings(model.frame(as.formula(paste("y ~", right)), data))
  X <- model.matrix(terms(frame), frame)
  fit <- lm.fit(X, frame$y)
  columns <- if (fit$rank == ncol(X)) sum(abs(crossprod(X, frame$y))) else NA
  numbers <- c(nrow(X), length(labels(terms(frame))), fit$rank, sum(fit$residuals^2), columns)
  cat(right, sprintf("%.9g", numbers), sep = "\\t")
  cat("\\n")
}, silent = TRUE)
"""


def table(n=200):
    rng = np.random.RandomState(0)  # the generator whose stream NumPy never changes
    data = pd.DataFrame(rng.normal(size=(n, 5)).round(3), columns=list("yxzmq"))
    data["p"], data["k"] = rng.uniform(0.1, 4, n).round(3) + 0.0005, rng.randint(1, 6, n)
    for name, levels in {"g": "uvw", "h": "rs", "f": "abc"}.items():
        data[name] = rng.choice(list(levels), n)
    for name, levels in {"o": ["low", "mid", "high"], "d": ["10", "20", "30"]}.items():
        data[name] = pd.Categorical(rng.choice(levels, n), levels)
    return data.assign(**{name: data[name].mask(rng.uniform(size=n) < 0.15) for name in "mqf"})


def random_terms(rng, depth):
    if depth == 0 or rng.uniform() < 0.2:
        return rng.choice(VARIABLES)
    left, right = random_terms(rng, depth - 1), random_terms(rng, depth - 1)
    text = left + rng.choice([" + ", " + ", ":", ":", "*", "/", " %in% ", " - "]) + right
    return rng.choice([text, text, text, f"({text})", f"({left} + {right})^2"])


def random_arithmetic(rng, depth):
    if depth == 0:
        return rng.choice([*NUMBERS, "2", "3", "-k", "k^2", "is.na(m)", "k %in% 1:2", "ifelse(q > 0, k, m)"])
    left, right = random_arithmetic(rng, depth - 1), random_arithmetic(rng, rng.randint(depth))
    text = rng.choice(["{} + {}", "{} - {}", "{} * {}", "{} * {} %% 3", "{} - {} %/% 2", "{} / p + {}"])
    logic = rng.choice(["({} > {})", "({} > 0 & {} < 2)", "(!{} > 1 | {} > 1)"])
    return rng.choice([text, text, f"({text})", logic]).format(left, right)


def formulas(rng):
    chosen = [right.strip() for line in CHOSEN.strip().splitlines() for right in line.split(";")]
    terms = [rng.choice(["", "", "0 + "]) + random_terms(rng, 2) for _ in range(160)]
    arithmetic = [f"I(x + {random_arithmetic(rng, 2)})" for _ in range(60)]
    return list(dict.fromkeys(chosen + terms + arithmetic))


def from_r(rights):
    """For each formula: its rows, terms, rank and RSS, and a checksum of its columns if none repeats."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("script.R", "data.csv", "formulas.txt")]
        for path, text in zip(paths, [R_SCRIPT, table().to_csv(), "\n".join(rights) + "\n"], strict=True):
            path.write_text(text)
        return subprocess.run(["Rscript", *paths], check=True, stdout=subprocess.PIPE, text=True).stdout


if __name__ == "__main__":
    RECORD.write_text(from_r(formulas(np.random.RandomState(0))))
