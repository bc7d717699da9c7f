"""Files that PLINK wrote, against what PLINK says is in them."""

import os
import pickle
import shutil
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from bed_reader import to_bed
from design_kinds import assert_like_numpy

from l0reg import CV, Holdout, l0fit, l0sumstats, load
from l0reg.datasets import read_plink
from l0reg.design import bed, computed
from l0reg.sklearn import L0Classifier, L0Regressor

STUDY = Path(__file__).with_name("plink") / "study"
RAW = pd.read_csv(STUDY.with_suffix(".raw"), sep=" ", index_col="IID")
COUNTS = RAW.iloc[:, 5:].fillna(RAW.iloc[:, 5:].mean()).fillna(0).to_numpy()


@pytest.fixture
def study(tmp_path):
    for suffix in (".bed", ".bim", ".fam"):
        shutil.copy(STUDY.with_suffix(suffix), tmp_path)
    return tmp_path / "study"


def rewrite(path, change):
    path.write_text("".join(change(path.read_text().splitlines(keepends=True))))


def measured():
    data = read_plink(STUDY)
    y = data.samples["phenotype"].dropna()
    return data.X[y.index], y


@pytest.mark.parametrize("path", [STUDY, str(STUDY), f"{STUDY}.bed"])
def test_it_counts_the_first_allele_and_fills_gaps_with_the_mean(path):
    data = read_plink(path)
    assert RAW.iloc[:, 5:].isna().sum().sum() > len(RAW)
    np.testing.assert_allclose(np.asarray(data.X), COUNTS, rtol=1e-14)
    assert data.X.index.tolist() == data.samples["id"].tolist() == RAW.index.tolist()
    np.testing.assert_array_equal(data.samples["phenotype"], RAW["PHENOTYPE"].replace(-9, np.nan))
    np.testing.assert_array_equal(data.samples["sex"], RAW["SEX"].replace(0, np.nan))
    assert [name.split("_")[1][0] for name in RAW.columns[5:]] == data.variants["allele1"].tolist()


def test_absent_and_repeated_ids_get_names_of_their_own():
    data = read_plink(STUDY)
    alleles = (data.variants["allele1"] + ":" + data.variants["allele2"]).tolist()
    assert data.X.columns.is_unique
    assert data.X.columns.equals(data.variants.index)
    assert data.X.columns[20:24].tolist() == [
        "rs20",
        f"23:6:{alleles[21]}",
        f"23:7:{alleles[22]}",
        f"twice@23:8:{alleles[23]}",
    ]


def test_lines_that_are_wholly_alike_are_numbered(study):
    rewrite(study.with_suffix(".bim"), lambda lines: [lines[0]] * 3 + lines[3:])
    rewrite(study.with_suffix(".fam"), lambda lines: [lines[0]] * 2 + lines[2:])
    data = read_plink(study)
    assert [name.partition("#")[2] for name in data.X.columns[:3]] == ["", "2", "3"]
    assert data.X.index[:3].tolist() == ["F0_P0", "F0_P0#2", "F1_P2"]


@pytest.mark.parametrize(
    ("region", "columns"),
    [
        ({"chromosome": 19, "start": 3000, "stop": 6000}, slice(2, 6)),
        ({"chromosome": "chr19", "start": 18001}, slice(18, 20)),
        ({"chromosome": "X", "stop": 7}, slice(20, 23)),
        ({"chromosome": 23}, slice(20, 30)),
    ],
)
def test_a_region_includes_both_ends(region, columns):
    np.testing.assert_allclose(np.asarray(read_plink(STUDY, **region).X), COUNTS[:, columns])


def test_any_selection_is_a_design_like_numpys(monkeypatch):
    monkeypatch.setattr(bed, "SMALL", 700)
    monkeypatch.setattr(computed, "SMALL", 5000)
    rng, X = np.random.default_rng(0), read_plink(STUDY).X
    extra = pd.DataFrame(rng.normal(size=(203, 3)), X.index, ["a", "b", "c"])
    joined = X.join(extra[["a", "b"]].iloc[::-1]).join(extra["c"])
    rows, columns = rng.permutation(203)[:101], rng.permutation(33)
    assert_like_numpy(joined[rows, columns].design, np.c_[COUNTS, extra][np.ix_(rows, columns)])
    mask = pd.Series(np.arange(203) % 2 == 0, X.index).iloc[::-1]
    np.testing.assert_allclose(np.asarray(X[mask, ["rs3", "rs1"]]), COUNTS[::2, [3, 1]])
    assert np.asarray(X[:0]).shape == (0, 30)


@pytest.mark.parametrize("options", [{}, {"criterion": "cv"}, {"penalty": "mcp"}, {"family": "binomial"}])
def test_a_fit_with_covariates_is_that_of_the_table(options, tmp_path):
    X, y = measured()
    y = y > 1 if "family" in options else y
    X = X.join(pd.DataFrame({"pc1": np.cos(np.arange(203))}, RAW.index))
    table = pd.DataFrame(np.asarray(X), X.index, X.columns)
    ours, theirs = (l0fit(own, y.iloc[::-1], keep=["pc1"], **options) for own in (X, table))
    assert ours.selected
    pd.testing.assert_series_equal(ours.params, theirs.params)
    assert ours.summary().as_text() == theirs.summary().as_text()
    ours.save(tmp_path / "fit.json")
    for fit in (ours, load(tmp_path / "fit.json"), pickle.loads(pickle.dumps(ours))):
        pd.testing.assert_series_equal(fit.predict(X[:9]), theirs.predict(table[:9]))


@pytest.mark.filterwarnings("ignore::l0reg.L0Warning")
def test_what_follows_a_fit_is_that_of_the_table():
    X, y = measured()
    folds = pd.Series(np.arange(len(y)) // 50, y.index).iloc[::-1]
    table = pd.DataFrame(np.asarray(X), X.index, X.columns)
    for call in (
        lambda own: l0fit(own, y).posterior().predict(own).to_frame(),
        lambda own: l0fit(own, y).inference(5),
        lambda own: l0fit(own, y).validate(folds=3, repeats=1).scores,
        lambda own: l0fit(own[:150], y).validate((own[150:], y)).scores,
        lambda own: l0fit(own, y, criterion=CV(folds)).path[["criterion"]],
    ):
        pd.testing.assert_frame_equal(call(X), call(table), atol=0.02)


def test_plinks_own_summary_statistics_find_the_cause():
    tests = pd.read_csv(STUDY.with_suffix(".assoc.linear"), sep=r"\s+", index_col="SNP")
    fit = l0sumstats(tests["STAT"], np.loadtxt(STUDY.with_suffix(".ld")), tests["NMISS"].median())
    (terms,) = fit.posterior().credible_sets()["terms"]
    assert "rs7" in terms


def test_new_rows_that_count_the_other_allele_are_refused(study):
    X, y = measured()
    l0fit(X, y, size=1).save(study.with_suffix(".json"))
    swap = str.maketrans("AG", "GA")
    rewrite(study.with_suffix(".bim"), lambda lines: [line.translate(swap) for line in lines])
    with pytest.raises(ValueError, match="counts another allele than X did for 'rs"):
        load(study.with_suffix(".json")).predict(read_plink(study).X)


@pytest.mark.parametrize(
    "estimator", [L0Regressor(size=1), L0Regressor(missing="model", average=True), L0Classifier(size=1)]
)
def test_estimators_refuse_other_alleles_and_another_order(estimator, study):
    X, y = measured()
    X = X[:, :20]  # the names of the others spell their alleles
    estimator = pickle.loads(pickle.dumps(estimator.fit(X, y > 1)))
    swap = str.maketrans("AG", "GA")
    rewrite(study.with_suffix(".bim"), lambda lines: [line.translate(swap) for line in lines])
    for method in (estimator.predict, estimator.transform):
        np.testing.assert_array_equal(method(X), method(pd.DataFrame(np.asarray(X), columns=X.columns)))
        with pytest.raises(ValueError, match="counts another allele than X did for 'rs"):
            method(read_plink(study).X[:, :20])
        with pytest.raises(ValueError, match="same order"):
            method(X[:, ::-1])


def test_an_estimator_refuses_held_out_rows_that_count_other_alleles(study):
    X, y = measured()
    X = X[:, :20]
    assert L0Regressor(criterion=Holdout((X, y))).fit(X, y).support_.any()
    swap = str.maketrans("AG", "GA")
    rewrite(study.with_suffix(".bim"), lambda lines: [line.translate(swap) for line in lines])
    with pytest.raises(ValueError, match="counts another allele"):
        L0Regressor(criterion=Holdout((read_plink(study).X[y.index, :20], y))).fit(X, y)


def test_numeric_ids_match_a_table_that_pandas_read(study):
    rewrite(study.with_suffix(".fam"), lambda lines: [line.replace(" P", " 10") for line in lines])
    X = read_plink(study).X
    assert X.index[:2].tolist() == [100, 101]
    with pytest.raises(TypeError, match="ids or positions"):
        X[X.index[:2]]


def test_zero_is_an_unknown_status_among_cases_and_controls(study):
    rewrite(study.with_suffix(".fam"), lambda lines: [f"F P{i} 0 0 1 {i % 3}\n" for i in range(len(lines))])
    np.testing.assert_array_equal(read_plink(study).samples["phenotype"][:3], [np.nan, 1, 2])


@pytest.mark.parametrize(
    ("suffix", "change", "message"),
    [
        (".bed", lambda data: data[:-1], r"study.bed has 1,532 bytes.*cut short"),
        (".bed", lambda data: b"", "study.bed does not begin"),
        (".bed", lambda data: b"chr1\t1\t2\n" + data, "study.bed does not begin"),
        (".bim", lambda data: data.split(b"\n", 1)[1], "29 variants of study.bim"),
        (".bim", lambda data: data[:-4], "study.bim, line 30: 4 fields"),
        (".bim", lambda data: data.replace(b"\t2000\t", b"\t2,000\t"), "line 2: the position.*'2,000'"),
        (".bim", lambda data: b"", "study.bim has no variants"),
        (".fam", lambda data: data + data, "406 samples of study.fam"),
        (".fam", lambda data: data.split(b"\n", 1)[1], "more than the 202 samples of study.fam"),
        (".fam", lambda data: data + b"F P 0 0 1 1\n", "fewer than the 204 samples of study.fam"),
        (".fam", lambda data: b"FID IID PAT MAT SEX PHENO\n" + data, "study.fam, line 1: the phenotype"),
        (".fam", lambda data: b"\n", "study.fam has no samples"),
    ],
)
def test_damaged_files_are_refused_by_name(study, suffix, change, message):
    path = study.with_suffix(suffix)
    path.write_bytes(change(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        read_plink(study)


@pytest.mark.parametrize("suffix", [".bed", ".bim", ".fam"])
def test_an_absent_file_is_named(study, suffix):
    study.with_suffix(suffix).unlink()
    with pytest.raises(FileNotFoundError, match=f"study{suffix}"):
        read_plink(study)


def test_windows_lines_and_spaces_are_read(study):
    for path in (study.with_suffix(".bim"), study.with_suffix(".fam")):
        path.write_bytes(
            b"\xef\xbb\xbf" + path.read_bytes().replace(b"\t", b"  ").replace(b"\n", b"\r\n") + b"\r\n"
        )
    for name in ("samples", "variants"):
        pd.testing.assert_frame_equal(getattr(read_plink(study), name), getattr(read_plink(STUDY), name))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda X, y: read_plink(STUDY, chromosome=2), "no variants in that region.*'19', '23'"),
        (lambda X, y: read_plink(STUDY, start=5), "need a chromosome"),
        (lambda X, y: X[:, ["rs99"]], "no 'rs99'"),
        (lambda X, y: X[:, [1, 1]], "'rs1' twice"),
        (lambda X, y: X.join(y[1:]), "lacks the data's row 'P0'"),
        (lambda X, y: X.join(y.where(y > 0)), "'phenotype' has missing"),
        (lambda X, y: X.join(y.rename("rs1")), "already has the column 'rs1'"),
        (lambda X, y: X.join(pd.Series("F", y.index, name="sex")), "must be numbers"),
        (lambda X, y: l0fit(X, y, shapes=True), "PLINK"),
    ],
)
def test_bad_requests_name_their_cause(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(*measured())


def test_a_file_that_changes_is_not_read_again(study):
    X = read_plink(study).X
    os.truncate(study.with_suffix(".bed"), 100)
    with pytest.raises(ValueError, match="has changed since"):
        np.asarray(X)


def test_without_bed_reader_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "bed_reader", None)
    with pytest.raises(ImportError, match=r"l0reg\[plink\]"):
        read_plink(STUDY)


def test_a_pass_holds_only_a_piece_of_the_file(tmp_path):
    to_bed(tmp_path / "wide.bed", np.random.default_rng(0).integers(0, 3, (2000, 10_000), np.int8))
    design = read_plink(tmp_path / "wide").X.design
    tracemalloc.start()
    design.crossprod(np.ones((1, 2000)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * 2000 * 10_000 / 5
