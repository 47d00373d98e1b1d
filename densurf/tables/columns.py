"""Finding a table's columns by name, and checking that they hold what a model needs."""

import re
import unicodedata
from collections.abc import Collection, Iterable
from typing import Any

import numpy as np
import pandas as pd

from densurf._support.errors import InputError, listed, source_of, suggest
from densurf.tables.findings import Findings

LABELS = ("Region.Label", "Transect.Label", "Sample.Label", "object")
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y", "on"], 1.0)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n", "off"], 0.0)
_NOISE = re.compile(r"\x1b\[[0-9;]*m|[\x00-\x20]|[.]0*$")
# Rasters and GIS exports mark a gap with such as -3.4e38 or 9.97e36.
LARGEST = 1e30
_LOOKS_NUMERIC = re.compile(r"[-+]?[.,]?[0-9][0-9.,' ]*([eE][-+]?[0-9]+)?")


def folded(name: Any) -> str:
    """A header without its letter case, spaces, dots and underscores, which tools change freely."""
    return re.sub(r"[\s._]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def spellings_of(name: str, known: Iterable[str]) -> list[str]:
    """The known names that could be `name`: itself if it is there, and otherwise those that fold to it."""
    known = list(known)
    if name in known:
        return [name]
    wanted = folded(name)
    return [other for other in known if folded(other) == wanted]


def find_column(table: pd.DataFrame, name: str) -> str | None:
    """The table's own spelling of a column's name, or None where it has no such column.

    Every name that a user gives for a column is looked up here, so that all accept the same spellings.
    """
    if name in table:
        return name
    matches = spellings_of(name, table.columns)
    if not matches and (renamed := table.attrs.get("renamed")):
        # While a file is being read, a column that was mapped still answers to its name there.
        matches = [renamed[old] for old in spellings_of(name, renamed) if renamed[old] in table]
    if len(matches) > 1:
        raise InputError(
            f"{source_of(table)}: the columns {quoted(matches)} could each be '{name}'. Rename all but one."
        )
    return matches[0] if matches else None


def header_of(table: pd.DataFrame, name: str, purpose: str) -> str:
    """As `find_column`, for a column that must be there. `purpose` completes "which ... needs"."""
    header = find_column(table, name)
    if header is None:
        raise InputError(absent(table, name, purpose))
    return header


def remove(table: pd.DataFrame, *names: str) -> None:
    """Delete these columns in place, where the table has them."""
    for name in (name for name in names if name in table):
        del table[name]


def quoted(values: Iterable[Any]) -> str:
    """The first few distinct values, as a message shows them."""
    distinct = list(dict.fromkeys(values))
    return listed([repr(label_of(value)[:40]) for value in distinct])


def label_of(value: Any) -> str:
    """A value as text, so that 7, 7.0 and "7" are the same label."""
    if isinstance(value, bool | np.bool_):
        return "TRUE" if value else "FALSE"
    if isinstance(value, float | np.floating) and float(value).is_integer() and abs(float(value)) < 1e18:
        return str(int(value))
    return str(value)


def as_labels(column: pd.Series) -> pd.Series:
    """A column as text, with missing values still missing."""
    codes, values = pd.factorize(column)
    labels = np.array([*(label_of(value) for value in values.to_numpy()), np.nan], dtype=object)
    return pd.Series(labels[codes], index=column.index, name=column.name)


def is_numeric(column: pd.Series) -> bool:
    return pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_bool_dtype(column)


def absent(table: pd.DataFrame, name: str, purpose: str) -> str:
    """The refusal for a column that a table lacks."""
    hint = suggest(name, [column for column in table if column != "segment"])
    return (
        f"{source_of(table)}: there is no column '{name}', which {purpose} needs. {hint} "
        f'A column under another name can be mapped: columns = {{ "{name}" = "its name" }}.'
    )


def constant_advice(name: str) -> str:
    """The remedy for an absent column that may have one value throughout."""
    return f' If every row has the same value, state it: {{ path = "...", constants = {{ {name} = ... }} }}.'


def numbers_in(
    table: pd.DataFrame, name: str, findings: Findings, *, complete: bool = True, hint: str = ""
) -> pd.Series:
    """A column as floats. Text, infinities and, if it must be complete, gaps are noted and become NaN."""
    column = table[name]
    if column.dtype == np.float64 and (np.abs(column.to_numpy()) < LARGEST).all():
        return column  # A study checks thousands of small tables, and each step below costs more than this.
    if is_numeric(column):
        values = column.astype(float)
    else:
        text = as_labels(column)
        values = pd.to_numeric(text, errors="coerce").astype(float)
        looks_numeric = _looks_numeric(column)
        stray = column.notna() & ~looks_numeric
        unclear = looks_numeric & (values.isna() | (name in table.attrs.get("unclear", ())))
        findings.refuse(
            table,
            stray,
            f"'{name}' has text ({quoted(text[stray])}) where a number belongs",
            f"Correct it; a missing value is NA or an empty cell.{hint}",
        )
        unclear &= text.astype(str).str.contains(r"[.,' ]")
        findings.refuse(
            table,
            unclear,
            f"'{name}' has numbers whose decimal mark is unclear ({quoted(text[unclear])})",
            'Use one mark throughout, and state it with decimal = "." or decimal = ",".',
        )
        values = values.mask(stray | unclear)
    findings.refuse(table, np.isinf(values), f"'{name}' is infinite", "Correct it.")
    vast = values.abs() >= LARGEST
    cause = f"'{name}' is {LARGEST:g} or more in size, like a code for no data,"
    findings.refuse(table, vast & np.isfinite(values), cause, "Give the true value, or rescale the column.")
    if complete:
        _refuse_gaps(table, name, findings)
    return values.mask(vast)


def look_alikes(column: pd.Series) -> tuple[np.ndarray, str]:
    """Labels that differ only by case, spaces or a last . or .0: the rarer ones' rows, and all spellings."""
    labels = as_labels(column)
    spellings = pd.Series(labels.value_counts().index, dtype=object)
    plain = spellings.map(lambda label: _NOISE.sub("", unicodedata.normalize("NFKC", label)).casefold())
    return labels.isin(spellings[plain.duplicated()]).to_numpy(), quoted(
        spellings[plain.duplicated(keep=False)]
    )


def flags_in(table: pd.DataFrame, name: str, findings: Findings) -> pd.Series:
    """A column of yes and no, however it is spelled, as 1 and 0. Anything else is noted and becomes NaN."""
    flags = as_labels(table[name]).map(lambda word: _FLAGS.get(str(word).lower(), np.nan)).astype(float)
    findings.refuse(table, flags.isna(), f"'{name}' is neither 0 nor 1", "Give 0 or 1, or TRUE or FALSE.")
    return flags


def require_columns(
    table: pd.DataFrame,
    names: Iterable[str],
    purpose: str,
    *,
    numeric: bool = False,
    factors: Collection[str] = (),
) -> pd.DataFrame:
    """Take the columns that a model needs from a table, or say what is wrong with them.

    A column that is absent or has missing values is refused. So are numbers with some text among them, and
    one level spelled in two ways.

    Parameters
    ----------
    table : pandas.DataFrame
        The rows.
    names : iterable of str
        The columns, whatever their letter case in the table.
    purpose : str
        What needs them. It completes "which ... needs" in a message.
    numeric : bool
        Whether every column must be numbers.
    factors : collection of str
        Columns of labels, which may mix numbers with text, and whose spelling is not checked.

    Returns
    -------
    pandas.DataFrame
        Those columns, under the names asked for.

    Examples
    --------
    >>> table = pd.DataFrame({"Depth": [10.0, 20.0], "x": [0.0, 1.0]})
    >>> list(densurf.extend.require_columns(table, ["depth"], "my basis", numeric=True))
    ['depth']
    """
    findings = Findings()
    columns = {}
    for name in dict.fromkeys(names):
        found = find_column(table, name)
        if found is None:
            findings.problems.append(absent(table, name, purpose))
            continue
        column = table[found]
        is_factor = name in factors or found in LABELS
        if numeric or is_numeric(column) or (not is_factor and _is_damaged(table, found)):
            hint = "" if numeric else f" If these are categories, write factor({name}) in a formula."
            column = numbers_in(table, found, findings, complete=False, hint=hint)
        elif not is_factor:
            alike, spellings = look_alikes(column)
            remedy = f"Spell each level one way; if they do differ, write factor({name}) in a formula."
            findings.refuse(table, alike, f"'{found}' has look-alike levels ({spellings})", remedy)
        _refuse_gaps(table, found, findings, f", which {purpose} needs,")
        columns[name] = column.array
    findings.settle()
    checked = pd.DataFrame(columns, index=table.index)
    checked.attrs = dict(table.attrs)
    return checked


def _refuse_gaps(table: pd.DataFrame, name: str, findings: Findings, need: str = "") -> None:
    findings.refuse(
        table, np.asarray(table[name].array.isna()), f"'{name}'{need} is missing", "Fill in the values."
    )


def _looks_numeric(column: pd.Series) -> pd.Series:
    codes, values = pd.factorize(column)
    matches = [_LOOKS_NUMERIC.fullmatch(label_of(value)) is not None for value in values.to_numpy()]
    return pd.Series(np.array([*matches, False])[codes], index=column.index)


def _is_damaged(table: pd.DataFrame, name: str) -> bool:
    """Whether a column of text was meant as numbers. One of nothing but plain numbers was made a factor."""
    column = table[name].dropna()
    numeric = _looks_numeric(column).to_numpy()
    if numeric.all():
        plain = pd.to_numeric(as_labels(column), errors="coerce").notna().all()
        return not plain or name in table.attrs.get("unclear", ())
    return bool(numeric.mean() >= 0.5 or column[numeric].nunique() > column[~numeric].nunique())
