"""What is particular to Dask: how often chunks are read, other sources, and a real cluster."""

import os
from collections import Counter

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pytest
from dask.callbacks import Callback
from design_kinds import assert_like_numpy, chunked, fold_weights, whole_numbers
from distributed import Client, LocalCluster
from numpy.testing import assert_allclose

from l0reg import l0fit
from l0reg.datasets import simulate
from l0reg.design.kinds import as_design


def test_an_operation_is_one_compute_that_reads_only_the_chunks_it_needs_once():
    reads, computes = Counter(), []

    def read(chunk, block_id=None):
        reads[block_id] += 1
        return chunk

    design = as_design(chunked(whole_numbers(20, 30), 2, 3).map_blocks(read, meta=np.empty((0, 0))))
    weights, index = fold_weights(20, 6), np.array([25, 3, 4])
    for operation, strips in [
        (lambda: design.moments(weights), [0, 1, 2]),
        (lambda: design.crossprod(weights), [0, 1, 2]),
        (lambda: design.times(np.eye(30)[index]), [0, 2]),
        (lambda: design.columns(index), [0, 2]),
        (lambda: design.gram(index, weights[0], np.zeros(3)), [0, 2]),
        (lambda: design.gram(index[1:], weights[0], np.zeros(2)), [0]),
    ]:
        reads.clear()
        computes.clear()
        with Callback(start=computes.append), dask.config.set(scheduler="synchronous"):
            operation()
        assert len(computes) == 1
        assert reads == {(band, strip): 1 for band in (0, 1) for strip in strips}


@pytest.mark.filterwarnings(r"ignore:\s*Dask dataframe query planning")  # from the oldest Dask
def test_parquet_files_of_unknown_length(tmp_path):
    pytest.importorskip("pyarrow")
    import dask.dataframe as dd

    X = whole_numbers(30, 4)
    for i, part in enumerate(np.split(X, [7, 7, 20])):
        pd.DataFrame(part, columns=list("abcd")).to_parquet(tmp_path / f"{i}.parquet")
    matrix = dd.read_parquet(tmp_path).to_dask_array()
    assert_like_numpy(as_design(matrix), X)
    assert np.isnan(matrix.shape[0])


def test_zarr(tmp_path):
    pytest.importorskip("zarr")
    X = whole_numbers(30, 8)
    chunked(X.astype(np.int8), 2, 2).to_zarr(tmp_path / "X.zarr")
    assert_like_numpy(as_design(da.from_zarr(tmp_path / "X.zarr")), X, (2,))


def test_a_chunk_of_the_wrong_shape_is_refused():
    matrix = da.from_delayed(dask.delayed(np.ones)((3, 2)), (3, 4), float)
    with pytest.raises(ValueError, match=r"declares \(3, 4\)"):
        as_design(matrix).crossprod(np.ones((1, 3)))


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            silence_logs=50,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def fatal_once(X, folder, at_read):
    """X in chunks whose readers leave their process ids in `folder`. One reader's process ends abruptly."""
    parent = os.getpid()

    def read(chunk, block_id=None):
        assert os.getpid() != parent
        (folder / f"reader-{os.getpid()}").touch()
        if block_id == (2, 1):
            earlier = len(list(folder.glob("read-*")))
            (folder / f"read-{earlier}").touch()
            if earlier == at_read:
                os._exit(1)
        return chunk

    return chunked(X, 4, 2).map_blocks(read, meta=np.empty((0, 0)))


def test_a_cluster_that_loses_a_worker_during_a_fit_gives_the_same_answer(client, tmp_path):
    data = simulate(80, 40, 3, snr=10)
    expected = l0fit(data.X, data.y, size=3)
    result = l0fit(fatal_once(data.X, tmp_path, at_read=1), data.y, size=3)
    assert (tmp_path / "read-2").exists()
    assert len(list(tmp_path.glob("reader-*"))) >= 2
    assert result.selected == expected.selected == ["x0", "x13", "x26"]
    assert_allclose(result.coef, expected.coef, rtol=1e-9)


def test_every_operation_runs_on_a_cluster(client):
    X = whole_numbers(80, 40)
    assert_like_numpy(as_design(chunked(X, 2, 2)), X, (2,))
