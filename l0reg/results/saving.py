"""Fits and posteriors as versioned plain data, for files and pickles. docs/saving.md has the format."""

import json
import os
import shutil
import uuid
import zlib
from dataclasses import MISSING, asdict, fields
from pathlib import Path
from types import UnionType
from typing import Any, Self, get_args, get_origin

import numpy as np
import pandas as pd
from scipy import sparse

from l0reg._version import __version__
from l0reg.estimation.statistics import Statistics
from l0reg.families.registry import restore_family
from l0reg.inference.posterior.average import Baselines, Scatter
from l0reg.inference.posterior.evidence import Evidence
from l0reg.inputs.coding import Coding
from l0reg.inputs.names import expect, from_json, names_from_json, names_to_json, to_json
from l0reg.results.posterior_record import Average, Facts, PosteriorRecord
from l0reg.results.predictor import Predictor
from l0reg.results.record import Record, Search
from l0reg.utils.arrays import Floats

FORMAT, POSTERIOR_FORMAT = "l0reg model", "l0reg posterior"
VERSIONS = {FORMAT: 1, POSTERIOR_FORMAT: 2}
_SECTIONS = ("family", "coding", "model", "search", "statistics", "path")
_PATH_NUMBERS = ("alpha", "ridge", "deviance", "objective", "criterion")


class Saveable:
    """How `L0Results` and `Posterior` are pickled and copied. The `source` is a record, live or plain."""

    def __init__(self, source: Any) -> None:
        self._source = source

    def _record(self) -> Record | PosteriorRecord:
        return self._source if isinstance(self._source, Record | PosteriorRecord) else self._source.record()

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the saved format, and the caller's own functions by reference."""
        record = self._record()
        try:
            state = to_state(record)
        except TypeError:
            # A method of a column, or a label of the caller's own class, has no form as data.
            return {"objects": record}
        return state | {"functions": record.predictor.coding.own_functions(record.predictor.columns)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        record = state["objects"] if "objects" in state else from_state(state, state.get("functions"))
        self._source = record.completed() if isinstance(record, Record) else record

    def __copy__(self) -> Self:
        return type(self)(self._source)

    def __deepcopy__(self, memo: Any) -> Self:
        # Nothing public changes the source, so a copy can share it, and X with it.
        return type(self)(self._source)


def to_state(record: Record | PosteriorRecord) -> dict[str, Any]:
    """The record as strict JSON data. A TypeError if some term or label has no such form."""
    kind, predictor = FORMAT if isinstance(record, Record) else POSTERIOR_FORMAT, record.predictor
    # Class labels keep their types, so that a loaded model predicts the same dates or intervals.
    labels = {name: list(value) for name, value in vars(predictor.family).items() if isinstance(value, tuple)}
    model = {name: getattr(predictor, name) for name in ("columns", "coef", "intercept")}
    return {
        "format": kind,
        "version": VERSIONS[kind],
        "written_by": __version__,
        "family": predictor.family.state() | _plain(labels),
        "coding": predictor.coding.state(predictor.columns),
        "model": _plain(model) | {"has_intercept": bool(predictor.has_intercept)},
        **(_fit_sections(record) if isinstance(record, Record) else _posterior_sections(record)),
    }


def from_state(state: Any, functions: Any) -> Any:
    """The `Record` or `PosteriorRecord` that `to_state` was given. Every field is checked."""
    from l0reg.formula import restore_coding  # slow to import, and l0fit needs none of it

    check_version(state, VERSIONS)
    coding = restore_coding(state.get("coding"), functions)
    try:
        restore = _restore_fit if state["format"] == FORMAT else _restore_posterior
        return restore(state, _restore_predictor(state, coding))
    except (ValueError, TypeError, LookupError, ArithmeticError, AttributeError, RecursionError) as error:
        detail = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"The saved model is damaged: {detail}.") from None


def check_version(state: Any, versions: dict[str, int]) -> None:
    """`versions` has the newest version of each format that is accepted."""
    if not isinstance(state, dict) or state.get("format") not in tuple(versions):
        raise ValueError("This is not a model that l0reg saved.")
    version = state.get("version")
    if type(version) is not int or version < 1:
        raise ValueError(f"The saved model is damaged: its format version is {version!r}.")
    if version > (newest := versions[state["format"]]):
        raise ValueError(
            f"The model was saved in format version {version}, by a newer l0reg; this one reads up to "
            f"version {newest}. Upgrade l0reg."
        )


# The codec of single values.


def _plain(value: Any) -> Any:
    """`to_json`, with our own arrays, tuples and dicts as plain lists and objects."""
    if isinstance(value, dict):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, tuple):
        return [_plain(part) for part in value]
    return to_json(value.tolist() if isinstance(value, np.ndarray) else value)


def _restore(kind: Any, data: Any, **known: Any) -> Any:
    """The dataclass `kind`. Its fields that are not `known` come from `data`, checked by their annotations.

    A field that has a default may be absent, since the file may be older than the field.
    """
    for field in fields(kind):
        if field.name not in known and (field.name in data or field.default is MISSING):
            known[field.name] = _typed(field.type, data[field.name])
    return kind(**known)


def _typed(annotation: Any, data: Any) -> Any:
    """The inverse of `_plain` for a value with this annotation. A union must be ``X | None``."""
    container, parts = get_origin(annotation), get_args(annotation)
    if container is UnionType:
        return None if data is None else _typed(parts[0], data)
    if container in (list, tuple):
        return container(_typed(parts[0], part) for part in expect(data, list))
    if container is dict:
        return {name: _typed(parts[1], part) for name, part in expect(data, dict).items()}
    if annotation is Any:
        return from_json(data)
    if annotation is float:
        return float(expect(from_json(data), float, int))
    return expect(from_json(data), annotation)


def _array(data: Any, *shape: int) -> Floats:
    values = np.array(from_json(expect(data, list)))
    if values.dtype.kind not in "fi" or (values.shape != shape and (values.size or 0 not in shape)):
        raise ValueError(f"an array is not {' x '.join(map(str, shape))} numbers")
    return values.astype(float).reshape(shape)


def _finite(data: Any, *shape: int) -> Floats:
    if not np.isfinite(values := _array(data, *shape)).all():
        raise ValueError("a coefficient or a probability is not finite")
    return values


def _positions(data: Any, count: int) -> list[int]:
    if not all(type(position) is int and 0 <= position < count for position in expect(data, list)):
        raise ValueError("a position is out of range")
    return list(data)


def _baseline(data: Any) -> tuple[Floats, ...]:
    return tuple(_array(data, 3 if len(data) > 2 else 2, len(data[0])))


# The sections of the two formats.


def _restore_predictor(state: Any, coding: Coding) -> Predictor:
    family = restore_family({name: from_json(value) for name, value in state["family"].items()})
    family.describe()  # an error if it has too few classes
    _array(list(family.profile.values()), len(family.profile))  # or cut points that are not numbers
    data, m = state["model"], family.n_predictors
    columns = _typed(list[int], data["columns"])
    if columns != sorted(set(columns)) or not all(0 <= j < len(coding.column_names) for j in columns):
        raise ValueError("the model's columns are not among the candidates")
    coef, intercept = _finite(data["coef"], m, len(columns)), _finite(data["intercept"], m)
    index = np.array(columns, np.intp)
    coding.state(index)  # an error if some column has no recipe
    return Predictor(coding, family, index, coef, intercept, expect(data["has_intercept"], bool))


def _fit_sections(record: Record) -> dict[str, Any]:
    path = record.path
    names = dict.fromkeys(name for selected in path["selected"] for name in selected)
    places = {name: place for place, name in enumerate(names)}
    return {
        "search": _plain(vars(record.search)),
        "statistics": _plain(asdict(record.statistics) | {"hazard_errors": record.hazard_errors}),
        "path": {
            **{name: _plain(path[name].to_numpy()) for name in path.columns.drop("selected")},
            "terms": to_json(list(names)),
            "selected": [[places[name] for name in selected] for selected in path["selected"]],
        },
    }


def _restore_fit(state: Any, predictor: Predictor) -> Record:
    data, count = state["statistics"], predictor.param_values().size
    known: dict[str, Any] = {"root": None, "free": None}
    if data.get("root") is not None:
        known = {name: _array(data[name], count, len(data[name][0]) if count else 0) for name in known}
    for name in ("diverging", "at_bound", "lone"):
        known[name] = tuple(_positions(data.get(name, []), count))
    known["covariance"] = None if data["covariance"] is None else _array(data["covariance"], count, count)
    known["baseline"] = None if data["baseline"] is None else _baseline(data["baseline"])
    statistics = _restore(Statistics, data, **known)
    if (errors := data.get("hazard_errors")) is not None:
        errors = _array(errors, 1 + len(predictor.columns), len(data["baseline"][0]))

    data = state["path"]
    sizes, names = _typed(list[int], data["size"]), _typed(list[Any], data["terms"])
    table: dict[str, Any] = {"size": np.array(sizes, np.intp)}
    for name in (*_PATH_NUMBERS, *(name for name in ("criterion_se", "gap") if name in data)):
        table[name] = _array(data[name], len(sizes))
    selected = [[names[place] for place in places] for places in data["selected"]]
    path = pd.DataFrame(table | {"selected": pd.Series(selected, dtype=object)})

    search = _restore(Search, state["search"])
    if not 0 <= search.row < len(path):
        raise ValueError("the model is not on its path")
    return Record(predictor, search, statistics, path, errors).completed()


def _posterior_sections(record: PosteriorRecord) -> dict[str, Any]:
    evidence, scatter, coef = record.evidence, record.average.scatter, record.average.scatter.coef.tocoo()
    facts = {field.name: getattr(record.facts, field.name) for field in fields(Facts)}
    labels = facts.pop("labels")
    return {
        "search": _plain(facts) | {"labels": names_to_json(labels)},
        "statistics": {
            "inclusion": evidence.inclusion.tolist(),
            "subsets": [list(subset) for subset in evidence.subsets],
            "counts": evidence.counts.tolist(),
            "members": evidence.members,
            "correlations": evidence.correlations[np.triu_indices(len(evidence.members), 1)].tolist(),
            "effects": [list(evidence.effects), list(evidence.effects.values())],
            **{name: getattr(evidence, name) for name in ("disagreement", "outside", "smooth")},
        },
        "path": {
            "dense_weight": record.average.dense_weight,
            "mean_row": record.average.mean_row,
            "columns": scatter.columns.tolist(),
            "entries": [coef.row.tolist(), coef.col.tolist(), coef.data.tolist()],
            **{name: getattr(scatter, name).tolist() for name in ("intercepts", "profiles", "dispersions")},
            "baselines": None if record.baselines is None else _plain(vars(record.baselines)),
        },
    }


def _restore_posterior(state: Any, predictor: Predictor) -> PosteriorRecord:
    facts = _restore(Facts, state["search"], labels=names_from_json(state["search"]["labels"]))
    scatter = _restore_scatter(state["path"], predictor)
    average = _restore(Average, state["path"], predictor=predictor, scatter=scatter)
    baselines = None
    if (data := state["path"].get("baselines")) is not None:
        steps, pairs = _baseline(data["steps"]), max(len(data["log_hazards"]) // 2, 1)
        log_hazards = _array(data["log_hazards"], 2 * pairs, len(steps[0]))
        baselines = Baselines(steps, log_hazards, _typed(tuple[float, ...], data["follow_up"]))
    return PosteriorRecord(
        _restore_evidence(state["statistics"], len(facts.labels)), facts, average, baselines
    )


def _restore_evidence(data: Any, n_terms: int) -> Evidence:
    subsets = [tuple(_positions(subset, n_terms)) for subset in expect(data["subsets"], list)]
    members = [_positions(copies, n_terms) for copies in expect(data["members"], list)]
    counts, (terms, effects) = _positions(data["counts"], 2**40), data["effects"]
    if len(counts) != len(subsets) or not sum(counts):
        raise ValueError("its draws and their counts do not agree")
    upper, correlations = np.triu_indices(len(members), 1), np.eye(len(members))
    correlations[upper] = correlations.T[upper] = _array(data["correlations"], len(upper[0]))
    return _restore(
        Evidence,
        data,
        inclusion=_finite(data["inclusion"], n_terms),
        subsets=subsets,
        counts=np.array(counts, np.intp),
        members=members,
        correlations=correlations,
        effects=dict(zip(_positions(terms, n_terms), _array(effects, len(terms)).tolist(), strict=True)),
    )


def _restore_scatter(data: Any, predictor: Predictor) -> Scatter:
    count, m, (rows, places, values) = len(data["dispersions"]), len(predictor.coef), data["entries"]
    columns = np.array(_positions(data["columns"], len(predictor.coding.column_names)), np.intp)
    if not (count and np.isin(columns, predictor.columns).all()):
        raise ValueError("its draws do not belong to its model")
    where = np.array([_positions(rows, count * m), _positions(places, len(columns))], np.intp)
    return Scatter(
        columns,
        sparse.csr_array((_finite(values, len(rows)), tuple(where)), shape=(count * m, len(columns))),
        _finite(data["intercepts"], count, m),
        _array(data["profiles"], count, len(predictor.family.profile)),
        _array(data["dispersions"], count, *([m] if np.ndim(data["dispersions"]) > 1 else [])),
    )


# Files.


def checksum(state: dict[str, Any]) -> str:
    """The CRC-32 of the contents, whatever their spacing and order."""
    text = json.dumps([state.get(name) for name in _SECTIONS], sort_keys=True, separators=(",", ":"))
    return f"{zlib.crc32(text.encode()):08x}"


def write(state: dict[str, Any], path: str | os.PathLike[str]) -> None:
    """The write is atomic: a reader sees the old file or the new one, never a part of either."""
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
    check_version(state, VERSIONS)
    if not intact:
        raise ValueError(f"{str(path)!r} is damaged or was edited: its checksum does not match.")
    return state


def _file(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's name or a Path, not {type(path).__name__}.")
    return Path(path).expanduser()
