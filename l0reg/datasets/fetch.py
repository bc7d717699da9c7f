"""LIBSVM's data sets, from a local folder or else downloaded once."""

import os
from difflib import get_close_matches
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from l0reg.datasets.libsvm import read_libsvm

ADDRESS = "https://www.csie.ntu.edu.tw/~cjlin/libsvmtools/datasets/binary"

# Each name's suffix on the server, and its number of features.
FILES = {
    "colon-cancer": (".bz2", 2000),
    "duke": (".bz2", 7129),
    "duke.tr": (".bz2", 7129),
    "duke.val": (".bz2", 7129),
    "gisette_scale": (".bz2", 5000),
    "gisette_scale.t": (".bz2", 5000),
    "leu": (".bz2", 7129),
    "leu.t": (".bz2", 7129),
    "madelon": ("", 500),
    "madelon.t": ("", 500),
    "splice": ("", 60),
    "splice.t": ("", 60),
}
# A compressed file shows that it was cut short. A plain one does not, so its lines are counted.
PLAIN_ROWS = {"madelon": 2000, "madelon.t": 600, "splice": 1000, "splice.t": 2175}
SUFFIXES = ("", ".bz2", ".gz", ".xz")
TIMEOUT = 30  # seconds of silence before a download is given up


def fetch_libsvm(name: str, sparse: bool = False) -> Any:
    """One of the classification data sets in Chang and Lin's LIBSVM collection.

    It looks first in the folder named by the environment variable ``L0REG_DATA``, which it never
    writes to, and then in the user's cache. In either, the file may be plain or end in ``.bz2``,
    ``.gz`` or ``.xz``. Failing both, it downloads the file into the cache.

    Parameters
    ----------
    name : str
        LIBSVM's name for the file: ``"colon-cancer"``, ``"duke"``, ``"duke.tr"``, ``"duke.val"``,
        ``"leu"``, ``"splice"``, ``"madelon"`` or ``"gisette_scale"``. The last four have a test set
        whose name adds ``".t"``.
    sparse : bool
        Return a sparse matrix and the labels instead of a DataFrame.

    Returns
    -------
    DataFrame, or (scipy.sparse.csr_array, ndarray)
        As from `read_libsvm`. A test set has the columns of its training set.

    Raises
    ------
    OSError
        If the download fails. The message says where to put the file by hand.
    """
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'colon-cancer', not {name!r}.")
    name = name.removesuffix(".bz2")
    if name not in FILES:
        hint = "".join(f" Did you mean {near!r}?" for near in get_close_matches(name, FILES, 1, 0.5))
        raise ValueError(f"There is no data set named {name!r}.{hint} The names are {', '.join(FILES)}.")
    folder = os.environ.get("L0REG_DATA")
    path = (_find(Path(folder).expanduser(), name) if folder else None) or _cached(name)
    return read_libsvm(path, FILES[name][1], sparse)


def _find(folder: Path, name: str) -> Path | None:
    return next((path for suffix in SUFFIXES if (path := folder / (name + suffix)).is_file()), None)


def _cached(name: str) -> Path:
    import pooch

    cache = pooch.os_cache("l0reg")
    if found := _find(cache, name):
        return found
    suffix, width = FILES[name]
    url, target = f"{ADDRESS}/{name}{suffix}", cache / (name + suffix)
    try:
        cache.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(dir=cache) as folder:
            download = Path(folder, target.name)
            pooch.get_logger().info("Downloading %s to %s.", url, target)
            pooch.HTTPDownloader(timeout=TIMEOUT)(url, str(download), None)
            # LIBSVM publishes no checksums, and a proxy's log-in page must not be cached as the data.
            read_libsvm(download, width, sparse=True)
            if not suffix and (rows := download.read_bytes().count(b"\n")) < PLAIN_ROWS[name]:
                raise ValueError(f"it was cut short, after {rows:,} of {PLAIN_ROWS[name]:,} rows.")
            download.replace(target)
    except (OSError, ValueError) as error:
        raise OSError(
            f"Could not download {url}. Fetch it by hand and save it as {target}, or put it in a folder "
            f"named by the environment variable L0REG_DATA. The cause: {error}"
        ) from error
    return target
