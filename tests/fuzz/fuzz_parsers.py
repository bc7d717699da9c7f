"""Fuzz one parser with atheris. Anything but a result or a clear ValueError is printed as a fault.

    python tests/fuzz/fuzz_parsers.py formula -max_total_time=300    # or libsvm, plink or load

Keep each small input that it finds as a test beside those of its parser.
"""

import copy
import json
import re
import sys
import tempfile
import traceback
import warnings
from pathlib import Path

import atheris
import numpy as np

TESTS = Path(__file__).resolve().parents[1]
sys.path += [str(TESTS / "support"), str(TESTS / "released")]

WATCHED = ["l0reg.formula", "l0reg.datasets", "l0reg.results", "l0reg.families"]
with atheris.instrument_imports(include=WATCHED):
    import r_formulas
    import record
    from input_cases import encoded, every_column, from_formula, restored

    import l0reg
    from l0reg.datasets import read_libsvm, read_plink
    from l0reg.formula.functions import BUILTIN_NAMES
    from l0reg.results.saving import checksum

LIMITS = ["-timeout=20", "-rss_limit_mb=2000", "-max_len=200", "-len_control=0"]
DATA = r_formulas.table(30)
NEW_ROWS = record.table()[:3]
SAVED = [json.loads(path.read_text()) for path in sorted(TESTS.glob("released/*/*.json"))]

FORMULAS = ["y ~ " + line.split("\t")[0] for line in r_formulas.RECORD.read_text().splitlines()]
FORMULAS += ["Surv(p, k > 2) ~ x + strata(g) + cluster(k)", "cbind(y, z) ~ . + offset(x)", "log(p) + y ~ {x}"]
WORDS = [*DATA, *(name + "(" for name in sorted(BUILTIN_NAMES)), *"+-*/:^()[]{}~|&!,=<>.`'\"0123"]
WORDS += ["%in%", "%%", "NA", "NULL", "TRUE", "Inf", "1e9", "'a'", "c()", "labels=", "levels=", "df=", "=="]
# Methods, and NumPy's and pandas' functions, are the caller's own code, and some write files.
OWN_CODE = re.compile(r"(?<!\bis)(?<!\bas)\.[\s\\]*(?!(rm|lowest|knots|out|sum|poly)\b)[^\W\d]").search

LIBSVM_WORDS = [*(bytes([byte]) for byte in b"0123456789  ::\n\n\r\t#+-.e,_\0\xff"), b"qid:", b"nan", b"inf"]
LIBSVM_WORDS += [b"9" * 12, b"1 2:3 4:5\n"]
LIBSVM_WORDS += [b"\xef\xbb\xbf", b"\xff\xfe", b"\x1f\x8b\x08", b"BZh9", b"\xfd7zXZ\0"]

PLINK = {end: (TESTS / f"datasets/plink/study.{end}").read_bytes() for end in ("bed", "bim", "fam")}
PLINK_WORDS = [*LIBSVM_WORDS, b"", b"NA", b"-9", b"chrX", b"1e30", b"#2", b"1 a 0 5 A C\n", b"a b 0 0 1 2\n"]

VALUES = [None, True, -1, 0, 1, 3, 2**31 - 1, 10**30, 10**400, 0.5, 1e308, "", "a", [], [[]], [0], {}]
VALUES += [{"float": "nan"}, {"float": "inf"}, {"tuple": []}, {"array": [[1]]}, {"decimal": "sNaN"}]


def formula(source):
    pieces = re.findall(r"[\w.]+\(?|%\w*%|.", source.PickValueInList(FORMULAS))
    for _ in range(source.ConsumeIntInRange(1, 4)):
        at = source.ConsumeIntInRange(0, len(pieces))
        word = source.PickValueInList(WORDS) if source.ConsumeIntInRange(0, 7) else source.ConsumeUnicode(2)
        pieces[at : at + source.ConsumeIntInRange(0, 2)] = [word]
    yield (text := "".join(pieces))
    if not OWN_CODE(text):
        dataset = from_formula(text, DATA, "cox" if "Surv" in text else "gaussian")
        columns = every_column(dataset)
        encoded(restored(dataset.coding, columns), DATA, columns)


def libsvm(source):
    content = b""
    while source.remaining_bytes():
        is_word = source.ConsumeIntInRange(0, 15)
        content += source.PickValueInList(LIBSVM_WORDS) if is_word else source.ConsumeBytes(2)
    yield content
    SCRATCH.write_bytes(content)
    read_libsvm(SCRATCH, sparse=len(content) % 2 == 0)


def plink(source):
    """Replaces a few fields, separators or bytes of a study's three files."""
    pieces, edits = {end: re.findall(rb"\S+|\s", content) for end, content in PLINK.items()}, []
    for _ in range(source.ConsumeIntInRange(1, 4)):
        end = source.PickValueInList(["bed", "bim", "bim", "fam", "fam"])
        at = source.ConsumeIntInRange(0, len(pieces[end]) - 1)
        words = [*PLINK_WORDS, source.PickValueInList(pieces[end]), source.ConsumeBytes(2)]
        pieces[end][at] = source.PickValueInList(words)
        edits.append((end, at, pieces[end][at]))
    region = source.PickValueInList([{}, {"chromosome": 1}, {"chromosome": "X", "start": 0, "stop": 10**6}])
    yield edits, region
    for end, own in pieces.items():
        SCRATCH.with_suffix(f".{end}").write_bytes(b"".join(own))
    study = read_plink(SCRATCH, **region)
    assert np.asarray(study.X).shape == (len(study.samples), len(study.variants))


def load(source):
    """Edits a saved model and mends its checksum, which would otherwise refuse every edit."""
    state, edits = copy.deepcopy(source.PickValueInList(SAVED)), []
    for _ in range(source.ConsumeIntInRange(1, 2)):
        places = list(_places(state, ()))
        owner, path = source.PickValueInList(places)
        other, other_path = source.PickValueInList(places)
        value = source.PickValueInList([*VALUES, ..., other[other_path[-1]]])
        edits.append((path, value))
        if value is ...:
            del owner[path[-1]]
        else:
            owner[path[-1]] = copy.deepcopy(value)
    yield edits
    SCRATCH.write_text(json.dumps(state | {"checksum": checksum(state)}))
    model = l0reg.load(SCRATCH)
    model.predict(NEW_ROWS)
    model.summary().as_text()


def _places(owner, path):
    for key in owner if isinstance(owner, dict) else range(min(len(owner), 3)):
        yield owner, (*path, key)
        if isinstance(owner[key], dict | list):
            yield from _places(owner[key], (*path, key))


def run_one(content):
    """A target yields a description of its input, and then parses it."""
    steps = TARGET(atheris.FuzzedDataProvider(content))
    given = next(steps)
    try:
        next(steps, None)
    except Exception as error:
        last = traceback.extract_tb(error.__traceback__)[-1]
        ours = Path(l0reg.__file__).parent in Path(last.filename).parents and last.line.startswith("raise")
        if not (ours and isinstance(error, ValueError)) and (last.filename, last.lineno) not in SEEN:
            SEEN.add((last.filename, last.lineno))
            print(f"FAULT {given!r:.300}: {error!r:.200} at {last.filename}:{last.lineno}", flush=True)


if __name__ == "__main__":
    TARGET, SEEN = {"formula": formula, "libsvm": libsvm, "plink": plink, "load": load}[sys.argv[1]], set()
    warnings.simplefilter("ignore")
    warnings.simplefilter("error", RuntimeWarning)
    with tempfile.TemporaryDirectory() as folder:
        SCRATCH = Path(folder, "input")
        atheris.Setup([sys.argv[0], *LIMITS, f"-artifact_prefix={folder}/", *sys.argv[2:]], run_one)
        atheris.Fuzz()
