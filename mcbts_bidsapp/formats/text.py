"""The one place that reads text: JSON, TOML and TSV, as editors and spreadsheets save them."""

import codecs
import csv
import difflib
import io
import json
import logging
import math
import re
import reprlib
import tomllib
import unicodedata
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from ..errors import DataError, MissingInputError

log = logging.getLogger(__name__)

MISSING = "n/a"
MAX_MEGABYTES, MAX_TABLE_MEGABYTES = 16, 256

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, warn_of_guess: bool = False, megabytes: int = MAX_MEGABYTES) -> str:
    """A file's text, from UTF-8, -16 or -32 or else Western European, with plain line ends."""
    try:
        if (size := path.stat().st_size) > megabytes * 1e6:
            raise DataError(
                f"{path}: is {size / 1e6:.0f} MB, and the limit for such a file is {megabytes} MB. "
                "It is damaged, or another file under this name."
            )
        with path.open("rb") as file:  # a pipe has no size
            content = file.read(size or megabytes * 10**6)
    except OSError as error:
        raise MissingInputError(f"{path}: {unreadable(path, error)}") from error
    encoding = _encoding(content)
    text, guesses = re.subn(
        "[\udc80-\udcff]",  # the bytes that are not UTF-8; cp1252 has all of printable Latin-1
        lambda byte: bytes([ord(byte[0]) - 0xDC00]).decode("cp1252", "replace"),
        content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "replace"),
    )
    if guesses and warn_of_guess:
        log.warning(
            "%s: is not UTF-8, and is read as Western European text. If its names look wrong, "
            "save it as UTF-8.",
            path,
        )
    text = text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\0")
    return unicodedata.normalize("NFC", text)


def _encoding(content: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return encoding
    if len(content) >= 2 and 0 in content[:2]:
        return "utf-16-le" if content[0] else "utf-16-be"
    return "utf-8"


def unreadable(path: Path, error: OSError) -> str:
    """Why a file cannot be read, with the remedy, in words that follow its name."""
    if path.is_symlink() and not path.exists():
        return (
            f"is a dangling link to {path.readlink()}. Fetch its content (datalad get), or mount "
            "the link's target in the container."
        )
    return f"cannot be read ({error.strerror or error}). Check the path and its permissions."


def read_json(path: Path) -> dict[str, Any]:
    """The one object in a JSON file. A key that is given twice must have one value."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        content: dict[str, Any] = {}
        for key, value in pairs:
            if content.setdefault(key.strip(), value) not in (value,):
                raise DataError(
                    f"{path}: {key[:60]} is given twice with different values. Keep one."
                )
        return content

    try:
        content = json.loads(read_text(path), object_pairs_hook=unique, strict=False)
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path}: is not valid JSON ({error}). Repair it at that place.") from error
    if not isinstance(content, dict):
        raise DataError(f'{path}: must hold one JSON object, as in {{"name": value}}.')
    return content


def read_toml(path: Path) -> dict[str, Any]:
    """The content of a TOML file."""
    try:
        return tomllib.loads(read_text(path))
    except (ValueError, RecursionError) as error:
        raise DataError(f"{path}: is not valid TOML ({error}). Repair it at that place.") from error


def read_table(path: Path, required: Collection[str]) -> list[dict[str, str]]:
    """Rows of text by column name. The header is the first row that has the required columns."""
    text = read_text(path, warn_of_guess=True, megabytes=MAX_TABLE_MEGABYTES)
    for delimiter in "\t,;":
        try:
            reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
            rows = [(reader.line_num, [cell.strip().strip("\0") for cell in row]) for row in reader]
        except csv.Error as error:
            raise DataError(f"{path}: is not a table ({error}). Save it as TSV.") from error
        rows = [(line, cells) for line, cells in rows if any(cells)]
        for index, (_, cells) in enumerate(rows):
            header = [cell.lower() if cell.lower() in required else cell for cell in cells]
            if set(required) <= set(header):
                return _by_column(path, header, rows[index + 1 :])
    raise DataError(
        f"{path}: needs a header row with the tab-separated columns {', '.join(required)}."
    )


def _by_column(
    path: Path, header: list[str], rows: list[tuple[int, list[str]]]
) -> list[dict[str, str]]:
    if repeated := sorted({name for name in header if name and header.count(name) > 1}):
        raise DataError(f"{path}: the column {repeated[0]} appears twice. Rename or remove one.")
    table = []
    for line, cells in rows:
        if any(cells[len(header) :]) or any("\n" in cell and "\t" in cell for cell in cells):
            raise DataError(
                f"{path}: line {line} does not fit the header's {len(header)} columns. Look for "
                "a stray tab or quotation mark."
            )
        cells = cells + [""] * len(header)
        table.append(
            {name: cell or MISSING for name, cell in zip(header, cells, strict=False) if name}
        )
    return table


def quoted(value: Any) -> str:
    """A value for a message: escaped, and cut short however large it is."""
    return reprlib.repr(value)[:120]


def as_number(value: Any) -> float:
    """A finite number, also from text. Raises ValueError with words that follow a field's name."""
    try:
        text = value.replace("\u2212", "-") if isinstance(value, str) else value
        number = math.nan if isinstance(value, bool | list) or "_" in str(value) else float(text)
    except (TypeError, ValueError, OverflowError):
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"is {quoted(value)}. Give one number, with a decimal point and no unit.")
    return number


def as_boolean(value: Any) -> bool:
    """True or false in any usual spelling. Raises ValueError, as `as_number` does."""
    word = str(value).strip().lower()
    if word not in ("true", "false", "1", "0", "yes", "no", "on", "off"):
        raise ValueError(f"is {quoted(value)}. Give true or false.")
    return word in ("true", "1", "yes", "on")


def unknown_keys(path: Path, found: Iterable[str], known: Collection[str]) -> list[str]:
    """A problem for each key that would otherwise be ignored in silence."""
    by_lower_case = {key.lower(): key for key in known}
    problems = []
    for key in found:
        if key not in known:
            close = difflib.get_close_matches(key.lower(), by_lower_case, n=1)
            hint = f"Did you mean {by_lower_case[close[0]]}? " if close else ""
            problems.append(
                f"{path}: unknown key {quoted(key)}. {hint}The keys are {', '.join(known)}."
            )
    return problems[:20]


def check_format_version(path: Path, content: dict[str, Any], newest: int) -> None:
    """Take `format_version` out of a settings file. It is optional, and means 1 if absent."""
    version = content.pop("format_version", 1)
    if str(version).strip() not in map(str, range(1, newest + 1)):
        raise DataError(
            f"{path}: format_version is {quoted(version)}, and this mcbts reads up to {newest}. "
            "Upgrade mcbts."
        )
