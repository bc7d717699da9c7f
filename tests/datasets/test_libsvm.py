"""Reading and fetching LIBSVM files."""

import bz2
import gzip
import lzma
import os
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import numpy as np
import pandas as pd
import pooch
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal
from pandas.testing import assert_frame_equal

from l0reg.datasets import fetch, fetch_libsvm, libsvm, read_libsvm, text
from l0reg.exceptions import DataWarning

CLEAN = "1 1:0.5 3:-2\n-1\n1 2:1e3 4:7\n"
TABLE = pd.DataFrame(
    [[1, 0.5, 0, -2, 0], [-1, 0, 0, 0, 0], [1, 0, 1000, 0, 7]],
    columns=["y", "x1", "x2", "x3", "x4"],
    dtype=float,
)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    path = tmp_path_factory.mktemp("libsvm") / "misnamed.gz"

    def save(content):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(code)
            for code in ["ascii", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
        ),
        CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n", " \n\n\t").replace(" ", "\t ").encode(),
        CLEAN.replace("-", "\u2212").replace(" ", "\xa0").encode(),
        ("# Größe_q\n" + CLEAN.replace("\n", " # 9:9\n")).encode("cp1252"),
        b"+1 qid:3 1:.5 3:-2.0\n-1.0 qid:3\n1.0 qid:4 2:1E+03 4:+7",
    ],
    ids=lambda content: content[:8].hex(),
)
def test_every_spelling_reads_as_the_clean_file(saved, compress, content):
    assert_frame_equal(read_libsvm(saved(compress(content))), TABLE)


def test_a_narrow_file_is_padded_and_sparse_is_the_same_table(saved):
    frame = read_libsvm(saved(CLEAN), 6)
    assert_frame_equal(frame, TABLE.assign(x5=0.0, x6=0.0))
    X, y = read_libsvm(saved(CLEAN), 6, sparse=True)
    assert_array_equal(np.column_stack([y, X.toarray()]), frame)
    assert read_libsvm(saved("1\n2\n")).to_dict("list") == {"y": [1, 2]}


def test_index_zero_shifts_no_name(saved):
    assert read_libsvm(saved("1 0:5 2:7")).iloc[0].to_dict() == {"y": 1, "x0": 5, "x1": 0, "x2": 7}
    with pytest.warns(DataWarning, match="zero_based"):
        train, _ = read_libsvm(saved("1 0:5 2:7"), sparse=True)
    test, _ = read_libsvm(saved("1 1:3"), train.shape[1], sparse=True, zero_based=True)
    assert (train.toarray().tolist(), test.toarray().tolist()) == ([[5, 0, 7]], [[0, 3, 0]])


def test_nan_is_a_missing_value(saved):
    assert read_libsvm(saved("1 1:nan 2:3")).isna().sum().to_dict() == {"y": 0, "x1": 1, "x2": 0}


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1:2 3:4", "not with a label"),
        ("yes 1:2", "label 'yes'"),
        ("1,2,3", "CSV"),
        ("1 2", "'2' is not index:value"),
        ("1 -2:1", "whole index"),
        ("1 2:", "value in '2:'"),
        ("1 2:1,5", "decimal mark"),
        ("1 2:1_0", "'2:1_0'"),
        ("1 2:1e999", "finite"),
        ("1 qidx:3 2:1", "'qidx:3'"),
        ("1 3:1 2:1", "must rise"),
        ("1 3:1 3:1", "must rise"),
        ("1 2000000000:1", "limit"),
        ("1 99999999999999999999:1", "limit"),
    ],
)
@pytest.mark.parametrize("batch", [10, 1000])
def test_a_bad_line_is_named(saved, monkeypatch, batch, line, cause):
    monkeypatch.setattr(libsvm, "BATCH", batch)
    with pytest.raises(ValueError, match=f"line 6: .*{cause}"):
        read_libsvm(saved(f"# title\n\n{CLEAN}{line}\n{CLEAN}bad"), sparse=True)


@pytest.mark.parametrize(
    ("content", "n_features", "message"),
    [
        ("# nothing\n", None, "no rows"),
        (CLEAN, 3, "line 3: index 4 needs 4 columns"),
        (CLEAN, 2_000_000_000, "n_features"),
        ("1 1:1\n1 50000000:1", None, "line 2 .* sparse=True"),
        ("1 1000000:1\n" * 300, None, "sparse=True"),
        (bz2.compress(CLEAN.encode())[:-9], None, "cut short"),
        (b"\x1f\x8b" + bytes(30), None, "damaged"),
        (b"PK\x03\x04" + bytes(30), None, "zip"),
        ("1" + " " * 200, None, "line 1: it is over"),
    ],
    ids=range(9),
)
def test_a_bad_file_is_refused(saved, monkeypatch, content, n_features, message):
    monkeypatch.setattr(text, "LONGEST_LINE", 100)
    with pytest.raises(ValueError, match=message):
        read_libsvm(saved(content), n_features)


def plain_reading(content):
    rows = [line.partition("#")[0].split() for line in content.split("\n")]
    pairs = [[pair.split(":") for pair in row[1:] if not pair.startswith("qid:")] for row in rows if row]
    return [float(row[0]) for row in rows if row], [{int(j): float(x) for j, x in row} for row in pairs]


@settings(derandomize=True, deadline=None, max_examples=400)
@given(
    st.lists(st.tuples(st.integers(0, len(CLEAN)), st.sampled_from([*"019 :.-+e#_,q\n\0é", ""])), max_size=3)
)
def test_a_damaged_file_is_refused_or_read_as_written(saved, edits):
    content = "  " + CLEAN
    for at, character in edits:
        content = content[: at + 2] + character + content[at + 2 + at % 2 :]
    try:
        X, y = read_libsvm(saved(content), sparse=True, zero_based=True)
    except ValueError as error:
        assert ", line " in str(error)  # noqa: PT017
    else:
        labels, rows = plain_reading(content)
        assert y.tolist() == labels
        assert X.toarray().tolist() == [[row.get(j, 0) for j in range(X.shape[1])] for row in rows]


@pytest.fixture
def server(tmp_path, monkeypatch):
    """A stand-in for LIBSVM's site, on loopback, and an empty cache."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            site.requests.append(self.path)
            self.send_response(site.status)
            self.send_header("Content-Length", str(len(site.body) + site.lost))
            self.end_headers()
            self.wfile.write(site.body)

        def log_message(self, *message):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as site:
        site.requests, site.status, site.body, site.lost = [], 200, bz2.compress(CLEAN.encode()), 0
        site.cache = tmp_path / "cache"
        monkeypatch.setattr(fetch, "ADDRESS", f"http://127.0.0.1:{site.server_port}")
        monkeypatch.setattr(pooch, "os_cache", lambda name: site.cache)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setenv("L0REG_DATA", str(tmp_path))
        threading.Thread(target=site.serve_forever, args=(0.01,)).start()
        yield site
        site.shutdown()


def test_a_download_happens_once(server, monkeypatch):
    said = []
    monkeypatch.setattr(pooch.get_logger(), "handle", lambda record: said.append(record.getMessage()))
    for _ in range(2):
        colon = fetch_libsvm("colon-cancer")
    assert colon.shape == (3, 2001)
    assert_frame_equal(colon[TABLE.columns], TABLE)
    assert server.requests == ["/colon-cancer.bz2"]
    assert [message.split()[0] for message in said] == ["Downloading"]


def test_the_local_folder_comes_first_under_any_compression(server, tmp_path):
    (tmp_path / "splice.t.xz").write_bytes(lzma.compress(CLEAN.encode()))
    assert fetch_libsvm("splice.t", sparse=True)[0].shape == (3, 60)
    assert server.requests == []
    assert not server.cache.exists()


@pytest.mark.parametrize(
    "fault",
    [
        {"status": 404},
        {"body": CLEAN.encode()},
        {"body": (b"1 1:0.25\n" * 2000)[:-2]},
        {"lost": 50, "body": CLEAN.encode()},
        {"body": b"<html>Log in</html>"},
    ],
)
def test_a_failed_download_leaves_nothing_and_says_what_to_do(server, fault):
    vars(server).update(fault)
    with pytest.raises(OSError, match=r"save it as .*madelon.*L0REG_DATA"):
        fetch_libsvm("madelon")
    assert list(server.cache.glob("*")) == []


def test_a_whole_plain_file_is_kept(server):
    server.body = b"1 1:0.25\n" * 2000
    assert fetch_libsvm("madelon").shape == (2000, 501)
    assert [path.name for path in server.cache.glob("*")] == ["madelon"]


def test_a_wrong_name_gets_a_suggestion(server):
    with pytest.raises(ValueError, match="Did you mean 'colon-cancer'"):
        fetch_libsvm("colon")


@pytest.mark.parametrize(("name", "shape"), [("colon-cancer", (62, 2000)), ("splice.t", (2175, 60))])
def test_real_files_equal_scikit_learns_reading(name, shape):
    from sklearn.datasets import load_svmlight_file

    path = os.path.join(os.environ.get("L0REG_DATA", ""), f"{name}.bz2")
    if not os.path.exists(path):
        pytest.skip(f"{name}.bz2 is not in the folder named by L0REG_DATA")
    X, y = load_svmlight_file(path, zero_based=False)
    assert X.shape == shape
    assert_array_equal(read_libsvm(path), np.column_stack([y, X.toarray()]))
