"""A fit as versioned plain data, for files and for pickles. docs/saving.md has the format."""

import json
import os
import shutil
import uuid
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from l0reg._version import __version__
from l0reg.families.base import Family
from l0reg.families.registry import restore_family
from l0reg.inputs.coding import Coding
from l0reg.inputs.labels import expect, from_json, to_json
from l0reg.results.predictor import Predictor
from l0reg.results.record import Record, Search, Statistics
from l0reg.utils.arrays import Floats

FORMAT, POSTERIOR_FORMAT = "l0reg model", "l0reg posterior"
VERSIONS = {FORMAT: 1, POSTERIOR_FORMAT: 2}
_SECTIONS = ("family", "coding", "model", "search", "statistics", "path")
_PATH_NUMBERS = ("alpha", "ridge", "deviance", "objective", "criterion")


def to_state(record: Record) -> dict[str, Any]:
    """Strict JSON data."""
    predictor, path = record.predictor, record.path
    names = {name: None for selected in path["selected"] for name in selected}
    places = {name: place for place, name in enumerate(names)}
    statistics = {name: plain_numbers(value) for name, value in asdict(record.statistics).items()}
    return predictor_state(FORMAT, predictor) | {
        "search": {name: plain_numbers(value) for name, value in vars(record.search).items()},
        "statistics": statistics | {"hazard_errors": plain_numbers(record.hazard_errors)},
        "path": {
            **{name: plain_numbers(path[name].to_numpy()) for name in path.columns.drop("selected")},
            "terms": to_json(list(names)),
            "selected": [[places[name] for name in selected] for selected in path["selected"]],
        },
    }


def predictor_state(format_name: str, predictor: Predictor) -> dict[str, Any]:
    """What a saved fit and a saved posterior both begin with."""
    return {
        "format": format_name,
        "version": VERSIONS[format_name],
        "written_by": __version__,
        "family": _family_state(predictor.family),
        "coding": predictor.coding.state(predictor.columns),
        "model": {
            "columns": predictor.columns.tolist(),
            "coef": plain_numbers(predictor.coef),
            "intercept": plain_numbers(predictor.intercept),
            "has_intercept": bool(predictor.has_intercept),
        },
    }


def pickled(record: Any, as_state: Callable[[Any], dict[str, Any]], predictor: Predictor) -> dict[str, Any]:
    """What a pickle holds: the saved format, and the caller's own functions by reference."""
    try:
        state = as_state(record)
    except TypeError:
        # A method of a column, or a label of the caller's own class, has no form as data.
        return {"objects": record}
    return state | {"functions": predictor.coding.own_functions(predictor.columns)}


def plain_numbers(value: Any) -> Any:
    """`to_json`, with our own arrays, tuples and dicts as plain lists and objects."""
    if isinstance(value, dict):
        return {name: plain_numbers(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return [plain_numbers(part) for part in value]
    return to_json(value.tolist() if isinstance(value, np.ndarray) else value)


def _family_state(family: Family) -> dict[str, Any]:
    # Class labels keep their types, so that a loaded model predicts the same dates or intervals.
    labels = {name: to_json(list(value)) for name, value in vars(family).items() if isinstance(value, tuple)}
    return family.state() | labels


def from_state(state: Any, functions: Any) -> Record:
    predictor = restore_predictor(state, functions)
    with reporting_damage():
        statistics = _statistics(state["statistics"], predictor)
        search, path = _search(state["search"]), _path(state["path"])
        if not 0 <= search.row < len(path):
            raise ValueError("the model is not on its path")
        if (errors := state["statistics"].get("hazard_errors")) is not None:
            errors = array(errors, 1 + len(predictor.columns), len(state["statistics"]["baseline"][0]))
        return Record(predictor, search, statistics, path, errors).completed()


def restore_predictor(state: Any, functions: Any) -> Predictor:
    from l0reg.formula import restore_coding  # slow to import, and l0fit needs none of it

    _check_version(state)
    coding = restore_coding(state.get("coding"), functions)
    with reporting_damage():
        family = restore_family({name: from_json(value) for name, value in state["family"].items()})
        return _predictor(state["model"], coding, family)


@contextmanager
def reporting_damage() -> Iterator[None]:
    try:
        yield
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"The saved model is damaged: {detail}.") from None


def _check_version(state: Any) -> None:
    if not isinstance(state, dict) or state.get("format") not in (FORMAT, POSTERIOR_FORMAT):
        raise ValueError("This is not a model that l0reg saved.")
    version = state.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"The saved model is damaged: its format version is {version!r}.")
    if version > (newest := VERSIONS[state["format"]]):
        raise ValueError(
            f"The model was saved in format version {version}, by a newer l0reg; this one reads up to "
            f"version {newest}. Upgrade l0reg."
        )


def array(data: Any, *shape: int) -> Floats:
    values = np.array(from_json(expect(data, list)))
    if values.dtype.kind not in "fi" or (values.shape != shape and (values.size or 0 not in shape)):
        raise ValueError(f"an array is not {' x '.join(map(str, shape))} numbers")
    return values.astype(float).reshape(shape)


def _predictor(data: Any, coding: Coding, family: Family) -> Predictor:
    columns, m = [expect(column, int) for column in data["columns"]], family.n_predictors
    if columns != sorted(set(columns)) or not all(0 <= j < len(coding.column_names) for j in columns):
        raise ValueError("the model's columns are not among the candidates")
    coef, intercept = array(data["coef"], m, len(columns)), array(data["intercept"], m)
    if not (np.isfinite(coef).all() and np.isfinite(intercept).all()):
        raise ValueError("a coefficient is not finite")
    index = np.array(columns, np.intp)
    coding.state(index)  # an error if some column has no recipe
    return Predictor(coding, family, index, coef, intercept, expect(data["has_intercept"], bool))


def plain_fields(kind: Any, data: Any) -> dict[str, Any]:
    """The numbers, flags and text of a dataclass, each checked against its annotation.

    A field that has a default may be absent, since the file may be older than the field.
    """
    allowed: dict[Any, tuple[type, ...]] = {int: (int,), float: (float, int), bool: (bool,), str: (str,)}
    allowed |= {one | None: (*kinds, type(None)) for one, kinds in allowed.items()}
    plain = (field for field in fields(kind) if field.type in allowed)
    plain = (field for field in plain if field.name in data or field.default is MISSING)
    return {field.name: expect(from_json(data[field.name]), *allowed[field.type]) for field in plain}


def _search(data: Any) -> Search:
    labels = {name: from_json(expect(data[name], list)) for name in ("selected", "units", "kept")}
    notes = tuple(expect(note, str) for note in expect(data["notes"], list))
    return Search(notes=notes, **labels, **plain_fields(Search, data))


def baseline_from(data: Any) -> tuple[Floats, ...]:
    return tuple(array(data, 3 if len(data) > 2 else 2, len(data[0])))


def _statistics(data: Any, predictor: Predictor) -> Statistics:
    count, covariance, baseline = predictor.param_values().size, data["covariance"], data["baseline"]
    numbers = {
        name: tuple(array(data[name], len(data[name])).tolist())
        for name in {"dispersions", "spreads", "means", "follow_up"} & data.keys()
    }
    places = {
        name: tuple(range(count)[place] for place in data[name])
        for name in {"diverging", "at_bound", "lone"} & data.keys()
    }
    matrices = {
        name: array(data[name], count, len(data[name][0]) if count else 0)
        for name in ("root", "free")
        if data.get("root") is not None
    }
    lists: dict[str, Any] = numbers | places | matrices
    return Statistics(
        covariance=None if covariance is None else array(covariance, count, count),
        extras={name: expect(from_json(value), float, int) for name, value in data["extras"].items()},
        baseline=None if baseline is None else baseline_from(baseline),
        **lists,
        **plain_fields(Statistics, data),
    )


def _path(data: Any) -> pd.DataFrame:
    sizes, names = [expect(size, int) for size in data["size"]], from_json(expect(data["terms"], list))
    table: dict[str, Any] = {"size": np.array(sizes, np.intp)}
    for name in (*_PATH_NUMBERS, *(name for name in ("criterion_se", "gap") if name in data)):
        table[name] = array(data[name], len(sizes))
    selected = [[names[place] for place in places] for places in data["selected"]]
    return pd.DataFrame(table | {"selected": pd.Series(selected, dtype=object)})


def checksum(state: dict[str, Any]) -> str:
    """Of the contents, whatever their spacing and order."""
    text = json.dumps([state.get(name) for name in _SECTIONS], sort_keys=True, separators=(",", ":"))
    return f"{zlib.crc32(text.encode()):08x}"


def write(state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """A reader sees the old file or the new one, never a part of either."""
    target = _file(path).resolve()
    state["checksum"] = checksum(state)
    lines = (
        f'"{name}":{json.dumps(part, allow_nan=False, separators=(",", ":"))}' for name, part in state.items()
    )
    text = "{\n" + ",\n".join(lines) + "\n}\n"
    if target.exists() and not target.is_file():
        raise ValueError(f"path must name an ordinary file, and {str(path)!r} is not one.")
    partial = target.with_name(f".l0reg-{uuid.uuid4().hex}.tmp")
    try:
        with open(partial, "x", encoding="ascii") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, partial)
        os.replace(partial, target)
    except OSError as error:
        raise type(error)(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        partial.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    content = _file(path).read_bytes()
    try:
        state = json.loads(content)
        intact = isinstance(state, dict) and state.get("checksum") == checksum(state)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{str(path)!r} is damaged, or is not a model that l0reg saved: {error}.") from None
    _check_version(state)
    if not intact:
        raise ValueError(f"{str(path)!r} is damaged or was edited: its checksum does not match.")
    return state


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()
