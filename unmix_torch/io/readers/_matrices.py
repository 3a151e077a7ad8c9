"""A matrix of numbers as text, with any title, headings and index column that a spreadsheet or pandas adds."""

import csv
import re
import unicodedata
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from unmix_torch.errors import InputError
from unmix_torch.io.readers.numerals import BLANKS, Texts, parse_numbers, trimmed
from unmix_torch.io.recording import Array
from unmix_torch.io.stored import Stored

SEPARATORS = (";", "\t", ",", "|", " ")  # " " stands for any run of blanks
COMMENT = "#%`"
NUMBER = re.compile(
    r"[\"'= ]*(?:[-+\N{MINUS SIGN}]?(?:[.,]?\d[\d.,'\u2019 ]*(?:e[-+]?\d+)?|nan))[\"' ]*", re.IGNORECASE
)
DATE = re.compile(r"\d\d?\.\d\d?\.\d{2,4}")
HEAD_LINES = 200  # the header lies within these
STRAY_LINES = 3  # of numbers, among the titles
SHEET_ERRORS = ("DIV", "N/A", "NUM", "REF", "VAL")  # they start like a comment
MISSING = r"^(?i:[-+]?nan)?$"


def split_fields(line: str, separator: str) -> list[str]:
    if separator == " ":  # a unit in brackets stays with its name
        return re.findall(r'"[^"]*"|\S+(?:\s+[(\[][^)\]]*[)\]])?', line)
    return [field.strip() for field in next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])]


def read_matrix(text: str) -> Stored:
    """The (rows, columns) numbers, with the headings of the columns if there are any. An empty field is NaN."""
    lines = [line for line in text.replace("\ufeff", "").splitlines() if line.strip(BLANKS + ';,|"')]
    head = lines[:HEAD_LINES]
    lines = [line for line in lines if line.lstrip()[0] not in COMMENT or line.lstrip()[1:4] in SHEET_ERRORS]
    while len(lines) > 1 and _starts_with_word(lines[-1]) and not _starts_with_word(lines[len(lines) // 2]):
        lines.pop()  # a closing remark, or totals
    separator = _separator(lines[len(lines) // 2 :][-50:])
    rows = _fields(lines, separator)
    last = rows[-1].as_py() if lines else []
    numeric = [at for at, field in enumerate(last) if _is_number(field) or not field.strip()]
    titles = _title_rows(rows[:HEAD_LINES].to_pylist(), numeric, len(last))
    if titles == len(rows) or not numeric:
        raise InputError("It holds no lines of numbers. Export it again.")
    rows, width = rows[titles:], len(rows[titles])
    if (misfit := pc.index(pc.equal(pc.list_value_length(rows), width), False).as_py()) >= 0:
        raise InputError(
            f"It must be a matrix with equally long rows, but the line {lines[titles + misfit][:60]!r} does not have "
            f"{width} fields. Correct it; with decimal commas, separate the fields by semicolons."
        )
    above = head[: head.index(lines[titles])] if lines[titles] in head else []
    headings = split_fields(above[-1].lstrip(COMMENT + " "), separator) if above else []
    # A column of words is a remark. One word among numbers is a slip, which is refused.
    kept = sorted({*numeric, *(at for at, field in enumerate(rows[len(rows) // 2].as_py()) if _is_number(field))})
    texts = rows.flatten()
    if len(kept) < width:
        texts = texts.take((np.arange(len(rows))[:, None] * width + kept).ravel())
    matrix = _numbers(trimmed(texts), len(kept), separator)
    return _without_margins(matrix, [headings[at] for at in kept] if len(headings) == width else [])


def _is_number(field: str) -> bool:
    return NUMBER.fullmatch(unicodedata.normalize("NFKC", field).strip()) is not None and not DATE.fullmatch(field)


def _starts_with_word(line: str) -> bool:
    return re.match(r"\W*(?!nan\b)[^\W\d]", line, re.IGNORECASE) is not None


def _title_rows(rows: list[list[str]], numeric: list[int], width: int) -> int:
    """How many rows lie above the data, given its `numeric` columns. A few of them may hold numbers themselves."""
    titles = strays = 0
    for at, row in enumerate(rows):
        filled = [row[column].strip() for column in numeric if column < len(row) and row[column].strip()]
        numbers = sum(map(_is_number, filled))
        is_whole = numbers == len(filled) and len(row) >= width - (len(row) > 1)
        numbering = len(filled) > 4 and filled[1:] == [str(number) for number in range(len(filled) - 1)]
        if is_whole:
            strays += 1
        elif 2 * numbers < len(numeric) or numbering or len(row) != width:
            if strays and numbers:  # a damaged line of data
                break
            titles = at + 1
        if strays > STRAY_LINES:
            break
    return titles


def _separator(lines: list[str]) -> str:
    """The first mark that most of these lines of data have. A comma separates, unless it must be a decimal one."""
    lines = [re.sub(r'"[^"]*"', "x", line) for line in lines]
    for mark in ";\t|":
        if sum(mark in line.strip(" ") for line in lines) > len(lines) / 2:
            return mark
    if sum("," in line for line in lines) <= len(lines) / 2:
        return " "
    words = [line.split() for line in lines]
    if all(re.fullmatch(r"[-+]?\d+(,\d+)?(e[-+]?\d+)?", word, re.IGNORECASE) for line in words for word in line):
        # One column with decimal commas looks like two of whole numbers, of which the first rises in even steps.
        steps = np.diff([float(line[0].partition(",")[0]) for line in words])
        return "," if len(words[0]) == 1 and len(steps) and 0 < steps.min() >= steps.max() - 1 else " "
    return ","


def _fields(lines: list[str], separator: str) -> pa.Array:
    """A list of texts for each line."""
    if any('"' in line for line in lines):
        return pa.array([split_fields(line, separator) for line in lines], pa.list_(pa.string()))
    texts = pa.array(lines, pa.large_string())
    return (
        pc.ascii_split_whitespace(pc.ascii_trim_whitespace(texts))
        if separator == " "
        else pc.split_pattern(texts, separator)
    )


def _numbers(texts: Texts, width: int, separator: str) -> Array:
    """The columns of a narrow table have their own formats; those of a wide one share theirs."""
    if pc.all(pc.match_substring_regex(texts, r"^\d{1,18}$")).as_py():
        return np.asarray(pc.cast(texts, pa.int64())).reshape(-1, width)
    values = np.full(len(texts), np.nan)
    given = np.flatnonzero(~np.asarray(pc.match_substring_regex(texts, MISSING)))
    parts = (
        {f"column {at + 1}": given[given % width == at] for at in range(width)} if width <= 4 else {"the matrix": given}
    )
    for name, part in parts.items():
        if len(part):
            values[part] = parse_numbers(texts.take(part), name, separator, fractional=True)
    return values.reshape(-1, width)


def _without_margins(matrix: Array, headings: list[str]) -> Stored:
    """Leave out empty columns at the sides, and a first row or column that only numbers the others."""

    def counts_up(values: Array) -> bool:
        return len(values) > 1 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())

    filled = np.flatnonzero(~np.isnan(matrix).all(0) | np.array([bool(name) for name in headings] or False))
    if len(filled):
        matrix, headings = matrix[:, filled[0] : filled[-1] + 1], headings[filled[0] : filled[-1] + 1]
    empty_corner = bool(headings) and not headings[0]
    if len(matrix) > 1 and np.isnan(matrix[0, 0]) and (counts_up(matrix[0, 1:]) or matrix[0, 1:].tolist() == [0]):
        matrix, empty_corner = matrix[1:], True
    elif len(matrix) > 1 and matrix.shape[1] > 4 and counts_up(matrix[0]):
        matrix = matrix[1:]
    named_index = bool(headings) and min(matrix.shape) > 4
    if (empty_corner or named_index) and matrix.shape[1] > 1 and counts_up(matrix[:, 0]):
        matrix, headings = matrix[:, 1:], headings[1:]
    if order := _numbered_order(headings):
        matrix, headings = matrix[:, order], [headings[at] for at in order]
    return replace(Stored.of(matrix), headings=tuple(headings))


def _numbered_order(headings: list[str]) -> list[int]:
    """The order of columns that are named alike and numbered, if they were shuffled, as in bin1, bin10, bin2."""
    parts = [match for heading in headings if (match := re.fullmatch(r"(\D+)(\d+)", heading))]
    if len(parts) < len(headings) or len({match[1] for match in parts}) != 1:
        return []
    order = sorted(range(len(parts)), key=lambda at: int(parts[at][2]))
    return [] if order == sorted(order) else order
