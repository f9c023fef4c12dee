"""Genotypes written as letters, or as in a VCF file."""

import re
from typing import Any

import numpy as np
import pandas as pd

from ..._checks import listing
from ..._typing import Array
from .columns import distinct
from .frames import as_frame

_GENOTYPE = re.compile(r"([A-Za-z])\s*[/|:_ -]?\s*([A-Za-z])")
_NO_CALL = re.compile(r"[-0.?N/|: ]*|NA|N/A|NAN|NC")
# Further fields, such as the read depth, may follow a colon.
_VCF_GENOTYPE = re.compile(r"([\d.])[/|]([\d.])(:.*)?|\.:.*")


def allele_counts(genotypes: Any) -> pd.DataFrame | pd.Series:
    """Count the copies of each SNP's minor allele.

    Parameters
    ----------
    genotypes : DataFrame or Series
        A column for each SNP, holding two letters such as ``AG``, ``A/G`` or
        ``a|g``, or VCF genotypes such as ``0/1`` and ``1|1``. Case tells the alleles
        apart where there is one letter, as in ``Aa``. Blanks, ``--``, ``00``,
        ``NN``, ``NA`` and ``./.`` are missing, and so is ``0/0`` among letters.

    Returns
    -------
    DataFrame or Series
        0, 1, 2 or NaN, with the same labels. ``attrs["minor_allele"]`` maps each
        SNP to the allele that is counted: the rarer one in these data, the later
        one in a tie, and None if only one allele occurs.

    Examples
    --------
    >>> import pandas as pd
    >>> from statsmodels_cl import allele_counts
    >>> allele_counts(pd.Series(["AG", "G/G", "--", "GG"])).tolist()
    [1.0, 0.0, nan, 0.0]
    """
    is_series = isinstance(genotypes, pd.Series)
    frame = genotypes.to_frame() if is_series else as_frame(genotypes, "genotypes")
    names = [genotypes.name] if is_series else frame.columns
    snps = [_genotypes(column) for _, column in frame.items()]
    has_letters = any(_letters(value) for _, values in snps for value in values)
    counted = [_count(*snp, name, has_letters) for snp, name in zip(snps, names)]
    values = np.array([counts for counts, _ in counted]).reshape(frame.shape[::-1])
    table = pd.DataFrame(values.T, frame.index, frame.columns)
    result = table.iloc[:, 0].rename(genotypes.name) if is_series else table
    result.attrs["minor_allele"] = dict(zip(names, (allele for _, allele in counted)))
    return result


def _genotypes(column: pd.Series) -> tuple[Array, list[Any]]:
    codes, values = distinct(column)
    return codes, [v.strip() if isinstance(v, str) else v for v in values]


def _count(
    codes: Array, values: list[Any], name: Any, table_has_letters: bool
) -> tuple[Array, str | None]:
    pairs = _alleles(values, name, table_has_letters)
    letters = sorted(set("".join(pairs)), reverse=True)
    if len(letters) > 2:
        raise ValueError(
            f"SNP {name!r} has the alleles {listing(letters[::-1])}; a count needs at "
            "most two. Set the odd genotypes to missing."
        )
    minor = None
    if len(letters) == 2:
        people = np.bincount(codes[codes >= 0], minlength=len(pairs))
        minor = min(letters, key=lambda a: people @ [pair.count(a) for pair in pairs])
    counts = [(pair.count(minor) if minor else 0) if pair else np.nan for pair in pairs]
    return np.append(counts, np.nan)[codes], minor


def _alleles(values: list[Any], name: Any, table_has_letters: bool) -> list[str]:
    """Each genotype's two alleles, or none if it is missing."""
    numbered = [_vcf_alleles(value) for value in values]
    # PLINK writes a missing genotype as two zeros, and VCF the reference genotype.
    is_vcf = bool(set(numbered) - {None, "", "00"})
    if is_vcf or (not table_has_letters and "00" in numbered):
        pairs = numbered
    else:
        pairs = _letter_alleles(values)
    for value, pair in zip(values, pairs):
        is_no_call = isinstance(value, str) and _NO_CALL.fullmatch(value.upper())
        if pair is None and not is_no_call:
            raise ValueError(
                f"SNP {name!r} has the value {value!r}, but genotypes must all be two "
                "letters such as 'A/G', or all as in a VCF file, such as '0/1'. Correct "
                "it, or set it to missing."
            )
    return [pair or "" for pair in pairs]


def _vcf_alleles(value: Any) -> str | None:
    match = _VCF_GENOTYPE.fullmatch(value) if isinstance(value, str) else None
    if match is None:
        return None
    pair = (match[1] or ".") + (match[2] or ".")
    return "" if "." in pair else pair


def _two_letters(value: Any) -> str:
    match = _GENOTYPE.fullmatch(value) if isinstance(value, str) else None
    return "".join(match.groups()) if match else ""


def _letters(value: Any) -> str | None:
    """Two alleles, neither of them N for an unknown base."""
    pair = _two_letters(value)
    return pair if pair and "N" not in pair.upper() else None


def _letter_alleles(values: list[Any]) -> list[str | None]:
    if {"Nn", "nN"} & set(map(_two_letters, values)):
        return [_two_letters(value) or None for value in values]
    pairs = [_letters(value) for value in values]
    letters = "".join(pair or "" for pair in pairs)
    has_carrier = any(pair and pair[0] == pair[1].swapcase() for pair in pairs)
    if has_carrier or len(set(letters.upper())) == 1:
        return pairs
    return [pair and pair.upper() for pair in pairs]


allele_counts.__module__ = "statsmodels_cl"  # pickles refer to it by this name
