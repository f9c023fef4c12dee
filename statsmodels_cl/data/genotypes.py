"""Genotypes written as letters."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._checks import listing
from .._typing import Array
from . import columns

_GENOTYPE = re.compile(r"([A-Z])\s*[/|:_ -]?\s*([A-Z])")
_NO_CALL = re.compile(r"[-0.?N/|: ]*|NA|N/A|NAN|NC")


def allele_counts(genotypes: Any) -> pd.DataFrame | pd.Series:
    """Count the copies of each SNP's minor allele.

    Parameters
    ----------
    genotypes : DataFrame or Series
        A column for each SNP, holding two letters such as ``AG``, ``A/G`` or
        ``a|g``. Blanks, ``--``, ``00``, ``NN``, ``NA`` and ``./.`` are missing.

    Returns
    -------
    DataFrame or Series
        0, 1, 2 or NaN, with the same labels. ``attrs["minor_allele"]`` maps each
        SNP to the allele that is counted: the rarer one in these data, the later
        letter in a tie, and None if only one allele occurs.
    """
    if isinstance(genotypes, pd.Series):
        counts, allele = _count(genotypes, genotypes.name)
        result = pd.Series(counts, genotypes.index, name=genotypes.name)
        result.attrs["minor_allele"] = {genotypes.name: allele}
        return result
    frame = columns.as_frame(genotypes, "genotypes")
    counted = [_count(column, name) for name, column in frame.items()]
    values = np.array([counts for counts, _ in counted]).reshape(frame.shape[::-1])
    table = pd.DataFrame(values.T, frame.index, frame.columns)
    table.attrs["minor_allele"] = dict(zip(frame.columns, (a for _, a in counted)))
    return table


def _count(column: pd.Series, name: Any) -> tuple[Array, str | None]:
    codes, values = pd.factorize(column.astype(object))
    pairs = [_alleles(value, name) for value in values]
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


def _alleles(value: Any, name: Any) -> str:
    text = value.strip().upper() if isinstance(value, str) else None
    if text is not None and _NO_CALL.fullmatch(text):
        return ""
    match = _GENOTYPE.fullmatch(text or "")
    if match is None or "N" in match.groups():
        raise ValueError(
            f"SNP {name!r} has the value {value!r}, which is not two allele letters "
            "such as 'AG' or 'A/G'. Correct it, or set it to missing."
        )
    return "".join(match.groups())
