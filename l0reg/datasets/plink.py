"""PLINK 1's binary genotypes (.bed), and their tables of variants (.bim) and samples (.fam)."""

import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from l0reg.datasets.text import numbered_lines
from l0reg.design.bed import BedDesign, BedFile
from l0reg.inputs.genotypes import Genotypes
from l0reg.options.checks import check_number
from l0reg.utils.labels import quoted, shown

_MAGIC_BYTES = b"\x6c\x1b\x01"
_BIM_COLUMNS = ["chromosome", "id", "centimorgans", "position", "allele1", "allele2"]
_FAM_COLUMNS = ["family", "id", "father", "mother", "sex", "phenotype"]
_SEXES = {"1": 1.0, "2": 2.0}
_NO_ID = (".", "0", "NA", "-", "---")
# PLINK 1 writes the numbers, and most other programs the names.
_CHROMOSOMES = {"X": "23", "Y": "24", "XY": "25", "MT": "26", "M": "26"}


@dataclass(frozen=True, eq=False)
class Plink:
    """What `read_plink` returns.

    Attributes
    ----------
    X : Genotypes
        Counts of each variant's ``allele1``.
    samples : DataFrame
        By the index of `X`: ``family``, ``id``, ``father``, ``mother``, ``sex`` (1 is male and 2 female) and
        ``phenotype``. The last two are NaN where unknown. Of cases and controls, 2 is a case.
    variants : DataFrame
        By the columns of `X`: ``chromosome``, ``id``, ``centimorgans``, ``position``, ``allele1`` and
        ``allele2``.
    """

    X: Genotypes
    samples: pd.DataFrame
    variants: pd.DataFrame


def read_plink(
    path: str | os.PathLike[str],
    *,
    chromosome: int | str | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Plink:
    """Open a .bed file and the .bim and .fam beside it. It needs ``pip install 'l0reg[plink]'``.

    The genotypes are read in pieces, whenever a fit needs them. A missing one is the variant's mean in the
    file. A variant with no id is named ``chromosome:position:allele1:allele2``, and one whose id repeats
    ``id@`` that. If samples' ids repeat, all are ``family_id``. What still repeats ends in ``#2`` and so on.

    Parameters
    ----------
    path : str or path
        With or without ``.bed``.
    chromosome : int or str, optional
        19, "19" and "chr19" are the same, and so are "X" and 23.
    start, stop : int, optional
        Base pairs, both included.

    Returns
    -------
    Plink

    Raises
    ------
    ValueError
        If a file is cut short or malformed, if the three disagree, or if no variant is in the region.
    """
    stem = os.path.abspath(os.path.expanduser(path))
    if stem.endswith((".bed", ".bim", ".fam")) and not os.path.exists(f"{stem}.bed"):
        stem = stem[:-4]
    if not os.path.exists(f"{stem}.bed") and os.path.exists(stem.removesuffix(".pgen") + ".pgen"):
        raise ValueError(f"{stem} is in PLINK 2's format. Convert it with plink2 --make-bed.")
    bed, bim, fam = (Path(f"{stem}.{suffix}") for suffix in ("bed", "bim", "fam"))
    with bed.open("rb") as stream:
        if stream.read(3) != _MAGIC_BYTES:
            raise ValueError(
                f"{bed} does not begin as PLINK's .bed files do. Write it with plink --make-bed."
            )
    low = -np.inf if start is None else check_number("start", start)
    high = np.inf if stop is None else check_number("stop", stop)
    samples, (variants, places, count) = _samples(fam), _variants(bim, chromosome, low, high)
    size, expected = bed.stat().st_size, len(_MAGIC_BYTES) + count * -(-len(samples) // 4)
    if size != expected:
        raise ValueError(
            f"{bed} has {size:,} bytes, but the {count:,} variants of {bim.name} and the {len(samples):,} "
            f"samples of {fam.name} need {expected:,}. One of the three is cut short, or is of other data."
        )
    _check_padding(bed, fam, len(samples), count)
    file, no_covariates = BedFile(bed, len(samples), count), np.zeros((0, len(samples)))
    design = BedDesign(file, np.arange(len(samples)), places, no_covariates)
    alleles = variants["allele1"] + "/" + variants["allele2"]
    return Plink(Genotypes(design, samples.index, alleles), samples, variants)


def _check_padding(bed: Path, fam: Path, n_samples: int, n_variants: int) -> None:
    """A byte holds four samples, so only its padding shows that a .fam is off by a line or two."""
    packed = np.memmap(bed, np.uint8, "r", len(_MAGIC_BYTES)).reshape(n_variants, -1)
    ends = np.array(packed[:: n_variants // 200 + 1, -50:])
    codes = np.stack([ends >> shift & 3 for shift in (0, 2, 4, 6)], axis=2).reshape(len(ends), -1)
    codes, padding = np.split(codes, [codes.shape[1] - -n_samples % 4], axis=1)
    # PLINK pads with zeros, and some other programs with another constant.
    if padding.size and np.ptp(padding):
        raise ValueError(f"{bed} has genotypes for more than the {n_samples:,} samples of {fam.name}.")
    # A last sample that is all zeros, unlike the others, is padding that the .fam has a line for.
    zeros = (codes == 0).mean(axis=0)
    if min(codes.shape) >= 20 and n_samples % 4 != 1 and zeros[-1] == 1 and zeros[:-3].max() < 0.7:
        raise ValueError(f"{bed} has genotypes for fewer than the {n_samples:,} samples of {fam.name}.")


def _records(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and the six fields of each line that is not blank."""
    for number, line in numbered_lines(str(path)):
        if len(fields := line.lstrip("\ufeff").split()) == 6:
            yield number, fields
        elif fields:
            raise ValueError(
                f"{path}, line {number}: {len(fields)} fields between spaces or tabs, where 6 belong."
            )


def _number(text: str, what: str, path: Path, line: int) -> float:
    try:
        return np.nan if text in ("NA", ".") else float(text)
    except ValueError:
        raise ValueError(
            f"{path}, line {line}: the {what} should be a number, but is {shown(text)}."
        ) from None


def _samples(path: Path) -> pd.DataFrame:
    rows = [
        (*ids, _SEXES.get(sex, np.nan), _number(phenotype, "phenotype", path, number))
        for number, (*ids, sex, phenotype) in _records(path)
    ]
    if not rows:
        raise ValueError(f"{path} has no samples.")
    table = pd.DataFrame(rows, columns=_FAM_COLUMNS)
    trait, ids = table["phenotype"].replace(-9, np.nan), table["id"]
    # Among cases (2) and controls (1), 0 also means unknown.
    is_status = trait.dropna().isin([0, 1, 2]).all() and (trait == 2).any()
    table["phenotype"] = trait.replace(0, np.nan) if is_status else trait
    if not ids.is_unique:
        ids = _numbered(table["family"] + "_" + ids)
    elif ids.str.fullmatch(r"0|-?[1-9][0-9]{0,17}").all():  # as pandas reads them from a table of traits
        ids = ids.astype(np.int64)
    return table.set_axis(pd.Index(ids, name="sample"))


def _chromosome(code: Any) -> str:
    code = str(code).upper().removeprefix("CHR").removesuffix(".0").lstrip("0")
    return _CHROMOSOMES.get(code, code)


def _variants(path: Path, chromosome: Any, low: float, high: float) -> tuple[pd.DataFrame, np.ndarray, int]:
    """Those of the region, their places in the file, and how many the file has."""
    wanted, rows, places, count = dict[str, bool](), [], [], 0
    for count, (number, (code, name, distance, position, *alleles)) in enumerate(_records(path), 1):
        if code not in wanted:
            wanted[code] = chromosome is None or _chromosome(code) == _chromosome(chromosome)
        if not (base_pair := _number(position, "position", path, number)).is_integer():
            raise ValueError(
                f"{path}, line {number}: the position should be whole, but is {shown(position)}."
            )
        if wanted[code] and low <= base_pair <= high:
            rows.append((code, name, _number(distance, "distance", path, number), int(base_pair), *alleles))
            places.append(count - 1)
    if not rows:
        where = f" in that region. Its chromosomes are {quoted(list(wanted), 30)}" if count else ""
        raise ValueError(f"{path} has no variants{where}.")
    if chromosome is None and len(wanted) > 1 and (low, high) != (-np.inf, np.inf):
        raise ValueError(f"start and stop need a chromosome, since {path} has {quoted(list(wanted))}.")
    table = pd.DataFrame(rows, columns=_BIM_COLUMNS)
    names = table["id"].copy()
    absent, repeated = names.isin(_NO_ID), names.duplicated(keep=False)
    if (unclear := absent | repeated).any():
        where = table.loc[unclear, ["chromosome", "position", "allele1", "allele2"]].to_numpy().tolist()
        names[unclear] = (names + "@").mask(absent, "")[unclear] + [":".join(map(str, own)) for own in where]
    return table.set_axis(pd.Index(_numbered(names), name="variant")), np.array(places, np.intp), count


def _numbered(names: pd.Series) -> pd.Series:
    """With #2, #3, ... after the later copies of a name."""
    while (again := names.duplicated()).any():
        names = names.mask(again, names + "#" + (names.groupby(names).cumcount() + 1).astype(str))
    return names
