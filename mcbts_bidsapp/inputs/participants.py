"""What the dataset says of each visit: the columns of its tables, and when it took place."""

import difflib
import logging
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from itertools import combinations
from pathlib import Path

import pandas as pd

from ..errors import DataError, McbtsError, UsageError
from ..formats.text import MISSING, as_number, read_json, read_table
from ..lists import listed

log = logging.getLogger(__name__)

SUBJECT, SESSION = "participant_id", "session_id"
GROUP, NUMBER = "group", "number"
MOST_GROUPS = 10

_NOT_AVAILABLE = (MISSING, "na", "nan", "#n/a", "null")
_UNKNOWN = re.compile(
    r"[-–—.?_*\s]+|n\W?[adk]\W?|<na>|unk(nown)?|missing|tbd|undisclosed|unspecified|declined"
    r"|refused|not.?(available|applicable|known|given|reported|recorded|specified)|prefer.?not.*",
    re.IGNORECASE,
)
# The spellings that BIDS allows in these columns: each word or its initial, in any case.
_STANDARD = dict.fromkeys(("sex", "gender"), ("male", "female", "other"))
_STANDARD["handedness"] = ("left", "right", "ambidextrous")
_SURE_CODE = re.compile(r"-9{2,}|9{3,}|-?(8{3,}|7{3,})")  # for "unknown", if far from the rest
_POSSIBLE_CODES = (-9, -1, 99)
# Gaps to all other values, in units of their range: of a possible code, and of any number.
_APART, _FAR_OUT = 0.2, 3
_OLDEST = "89+"  # how BIDS once capped ages
_SIMILAR = 0.85  # difflib's ratio: one slip in a word of seven letters
_OUR_SCANS = re.compile(r"_(MPM|MTS|MESE)\.")

Visit = tuple[str, str]  # participant_id and session_id, which is empty without sessions


@dataclass(frozen=True)
class Traits:
    """Each table has a row per visit, with NaN where nothing is known."""

    factors: pd.DataFrame  # the --group-by column as GROUP (text), as NUMBER, or as both
    covariates: pd.DataFrame  # floats or text
    times: pd.DataFrame  # a column per source, of text that sorts in time's order


@dataclass(frozen=True)
class _Sheet:
    path: Path
    rows: list[dict[str, str]]
    subject: str | None = None  # where the file's place names it

    def heading(self, name: str) -> str | None:
        alike = [each for each in self.rows[0] if _letters(each) == _letters(name)]
        return name if name in alike else next(iter(alike), None)

    def cells(self, name: str) -> dict[Visit, str]:
        """The known ones. Those of participants.tsv have no session."""
        if not (heading := self.heading(name)):
            return {}
        cells: dict[Visit, str] = {}
        for row in self.rows:
            subject = self.subject or "sub-" + row[SUBJECT].removeprefix("sub-")
            session = ""
            if self.path.name != "participants.tsv":
                session = "ses-" + row[SESSION].removeprefix("ses-")
            if cells.setdefault((subject, session), row[heading]) != row[heading]:
                raise DataError(
                    f"{self.path}: {session or subject} has two rows with different {heading}. "
                    "Keep one."
                )
        return {visit: cell for visit, cell in cells.items() if cell.lower() not in _NOT_AVAILABLE}


def read_traits(
    bids_dir: Path, visits: Sequence[Visit], group_by: str | None, covariates: Sequence[str]
) -> Traits:
    """Read these columns, and the visits' times. A session's value goes before its subject's."""
    covariates = list({name.lower(): name for name in covariates}.values())
    if group_by and group_by.lower() in map(str.lower, covariates):
        raise UsageError(f"{group_by} is given to --group-by and to --covariates. Give it to one.")
    index = pd.MultiIndex.from_tuples(visits, names=[SUBJECT, SESSION])
    sheets = _sheets(bids_dir, visits, needed=bool(group_by or covariates))

    def column(name: str, option: str) -> _Column:
        if not (holders := [sheet for sheet in sheets if sheet.heading(name)]):
            known = dict.fromkeys(heading for sheet in sheets for heading in sheet.rows[0])
            raise UsageError(
                f"{bids_dir / 'participants.tsv'}: {option} {name} is not one of its columns, nor "
                f"of a sessions.tsv: {', '.join(known)}."
            )
        cells = {key: (cell, own.path) for own in holders for key, cell in own.cells(name).items()}
        found = [cells.get(visit) or cells.get((visit[0], ""), (None, None)) for visit in visits]
        text = pd.Series([cell for cell, _ in found], index, object)
        return _Column(name, text, dict(found), _levels(bids_dir, name)).without_unknowns()

    factors = column(group_by, "--group-by").as_factors() if group_by else {}
    held = {name: column(name, "--covariates").as_covariate() for name in covariates}
    times = _times(bids_dir, visits, sheets).set_axis(index)
    return Traits(pd.DataFrame(factors, index), pd.DataFrame(held, index), times)


def _sheets(bids_dir: Path, visits: Sequence[Visit], needed: bool) -> list[_Sheet]:
    """Where no column is `needed`, only the sessions' dates are of use, and we can do without."""
    sheets, path = [], bids_dir / "participants.tsv"
    if needed and (path.is_symlink() or path.exists()):
        sheets.append(_Sheet(path, read_table(path, (SUBJECT,))))
        if not sheets[0].rows:
            raise DataError(f"{path}: lists no subject. Add a row for each.")
    followed = dict.fromkeys(subject for subject, session in visits if session)
    for subject in (None, *followed) if followed else ():
        path = bids_dir / (f"{subject}/{subject}_sessions.tsv" if subject else "sessions.tsv")
        if rows := _rows(path, (SESSION,) if subject else (SUBJECT, SESSION), needed):
            sheets.append(_Sheet(path, rows, subject))
    if needed and not sheets:
        read_table(bids_dir / "participants.tsv", ())  # says why it cannot be read
    return sheets


def _rows(path: Path, required: Sequence[str], needed: bool = False) -> list[dict[str, str]]:
    try:
        return read_table(path, required) if path.is_symlink() or path.exists() else []
    except McbtsError as error:
        if needed:
            raise
        log.warning("%s Its dates are not used to order the sessions.", error)
        return []


def _levels(bids_dir: Path, name: str) -> dict[str, str]:
    """The categories that a sidecar declares for a column, with their meanings; 1.0 is also 1."""
    levels: dict[str, str] = {}
    for path in filter(Path.exists, (bids_dir / "participants.json", bids_dir / "sessions.json")):
        try:
            described = {key.lower(): each for key, each in read_json(path).items()}
            with suppress(LookupError, TypeError, AttributeError):
                for code, meaning in described[name.lower()]["Levels"].items():
                    text = meaning.get("Description", "") if isinstance(meaning, dict) else meaning
                    levels |= dict.fromkeys((code, f"{code}.0"), str(text))
        except McbtsError as error:
            log.warning("%s Until then, categories that it lists are taken for numbers.", error)
    return levels


def _times(bids_dir: Path, visits: Sequence[Visit], sheets: list[_Sheet]) -> pd.DataFrame:
    """Sources are kept apart, since anonymising shifts the dates of one and not of another."""
    subjects = pd.Series([subject for subject, _ in visits])
    followed = {visits[at] for at in subjects.index[subjects.duplicated(keep=False)]}
    found: dict[Visit, dict[str, str]] = {visit: {} for visit in visits}
    unread: dict[str, tuple[Path, str]] = {}
    for visit, source, path, text in _stated_times(bids_dir, followed, sheets):
        if moment := _sortable(text, is_age=source == "age"):
            found[visit][source] = min(moment, found[visit].get(source, moment))
        elif source != "age":
            unread.setdefault(source, (path, text))
    for path, text in unread.values():
        log.warning(
            "%s: the time %r is not used to order the sessions. Write it as 2024-12-31T14:00:00.",
            *(path, text),
        )
    return pd.DataFrame(list(found.values()), range(len(visits)), dtype=object)


def _stated_times(
    bids_dir: Path, visits: set[Visit], sheets: list[_Sheet]
) -> Iterator[tuple[Visit, str, Path, str]]:
    for sheet in sheets:
        for source, name in (("sessions.tsv", "acq_time"), ("age", "age")):
            try:
                cells = sheet.cells(name) if sheet.path.name != "participants.tsv" else {}
                yield from ((key, source, sheet.path, cells[key]) for key in visits & cells.keys())
            except DataError as error:
                log.warning("%s Until then, that column does not order the sessions.", error)
    for visit in sorted(visits):
        subject, session = visit
        folder = bids_dir / subject / session
        for path in (
            folder / f"{subject}_{session}_scans.tsv",
            folder.parent / f"{subject}_scans.tsv",
        ):
            rows = [row for row in _rows(path, ("filename",)) if f"{session}_" in row["filename"]]
            heading = rows and _Sheet(path, rows).heading("acq_time")
            rows = [row for row in rows if heading and row[heading].lower() not in _NOT_AVAILABLE]
            for row in [row for row in rows if _OUR_SCANS.search(row["filename"])] or rows:
                yield visit, "scans.tsv", path, row[str(heading)]
        sidecars = sorted(folder.glob("anat/*.json"))
        for path in {each.name.rpartition("_")[2]: each for each in sidecars}.values():
            with suppress(McbtsError):  # the participant level tells of a broken one
                fields = read_json(path)
                if stated := fields.get("AcquisitionDateTime") or fields.get("AcquisitionDate"):
                    yield visit, "sidecars", path, str(stated)


def _sortable(text: str, is_age: bool) -> str | None:
    """A date without a time stays one, so that it is neither before nor after that day's scans."""
    with suppress(ValueError, OverflowError):
        if is_age:
            return f"{age:012.5f}" if 0 < (age := as_number(text)) < 999 else None
        moment = datetime.fromisoformat(re.sub(r"^(\d{8})(?=\d)", r"\1T", text.replace("/", "-")))
        moment = moment.astimezone(UTC) if moment.tzinfo else moment
        return moment.isoformat()[: 19 if len(text) > 10 else 10]
    return None


@dataclass(frozen=True)
class _Column:
    name: str
    text: pd.Series  # by visit
    sources: dict  # the file that each distinct cell came from
    declared: dict[str, str]  # the sidecar's Levels

    @property
    def levels(self) -> list[str]:
        return sorted(self.text.dropna().unique())

    @property
    def repeats(self) -> bool:
        """Few values, shared by two subjects on average, as those of groups are."""
        subjects = self.text.dropna().index.get_level_values(SUBJECT).nunique()
        return len(self.levels) <= min(MOST_GROUPS, subjects / 2)

    def without_unknowns(self) -> "_Column":
        """Without the words, marks and numbers that people write for a value that is unknown."""
        numbers = _numbers_among(self.levels)
        usual = [value for value in numbers.values() if not _SURE_CODE.fullmatch(f"{value:g}")]

        def is_unknown(cell: str) -> bool:
            if self.declared.get(cell):
                return bool(_UNKNOWN.fullmatch(self.declared[cell]))
            if cell not in numbers:  # but a status may be + or -
                return bool(_UNKNOWN.fullmatch(cell)) and (cell != "-" or "+" not in self.levels)
            value = numbers[cell]
            is_code = value not in usual and (value < -1 or len(numbers) > 2)
            is_apart = not usual or _gap(value, usual) > 1 or value < 0 <= min(usual)
            return (is_code and is_apart) or (value < 0 and self.name.lower() == "age")

        unknown = list(filter(is_unknown, self.levels))
        for cell in unknown:
            self._warn(cell, f"It is taken for unknown. Write {MISSING} for that.")
        return replace(self, text=self.text.mask(self.text.isin(unknown)))

    def as_factors(self) -> dict[str, pd.Series]:
        """Three or more numbers give a slope; a few that repeat, such as doses, are groups too."""
        numbers = self._numbers(lenient=self.repeats or len(self.levels) < 4)
        if numbers is not None and numbers.nunique() > 2:
            return {NUMBER: numbers} | ({GROUP: self._categories()} if self.repeats else {})
        if len(self.levels) > MOST_GROUPS:
            raise UsageError(
                f"{self.sources[self.levels[0]]}: {self.name} has {len(self.levels)} different "
                f"values, and --group-by compares at most {MOST_GROUPS} groups. Add a column that "
                "names each subject's group."
            )
        return {GROUP: self._categories()}

    def as_covariate(self) -> pd.Series:
        if (numbers := self._numbers(lenient=False)) is not None:
            return numbers
        categories = self._categories()
        holders = categories.dropna().reset_index(name="level").groupby("level")[SUBJECT].nunique()
        for cell in holders.index[holders == 1]:
            self._warn(cell, "Nobody else has that value, so that subject adds nothing to a test.")
        return categories

    def _numbers(self, lenient: bool) -> pd.Series | None:
        """None for categories. A column that is mostly numbers must be wholly, unless `lenient`."""
        levels, numbers = self.levels, _numbers_among(self.levels)
        if 2 * len(self.declared.keys() & levels) > len(levels):
            return None
        if len(numbers) == len(levels):
            self._warn_of_odd_numbers(numbers)
            return self.text.map(numbers).astype(float)
        # Also with a decimal comma; and with a unit, unless they repeat as 3T and 7T do.
        meant = r"[-+]?\d[\d.,]*" + ("" if self.repeats else r" ?[^\d\s]*")
        if (
            2 * sum(bool(re.fullmatch(meant, cell)) for cell in levels) > len(levels)
            and not lenient
        ):
            problems = (
                f"{self.sources[cell]}: {self.name} is {cell[:40]!r}. Give one number, with a "
                f"decimal point and no unit. Write {MISSING} if it is unknown, or list the "
                "column's Levels in its sidecar if they are categories."
                for cell in levels
                if cell not in numbers
            )
            raise DataError(*list(problems)[:5])
        return None

    def _warn_of_odd_numbers(self, numbers: dict[str, float]) -> None:
        codes = (*_POSSIBLE_CODES, 0) if self.name.lower() == "age" else _POSSIBLE_CODES
        values = sorted(set(numbers.values()))
        for cell, value in numbers.items() if len(values) > 2 else ():
            if value not in (values[0], values[-1]):
                continue
            others = [each for each in values if each != value]
            gap = _gap(value, others)
            is_next = len(others) > 2 and value == others[0] - 1  # as on a scale from -1 to 3
            if gap > _FAR_OUT or (
                value in codes and not is_next and (gap > _APART or value < 0 <= others[0])
            ):
                self._warn(
                    cell,
                    f"The others lie from {min(others):g} to {max(others):g}. It is used as it "
                    f"stands: check its unit, and write {MISSING} if it is a code for unknown.",
                )

    def _categories(self) -> pd.Series:
        """With one spelling for what is surely the same, and a warning for what may be."""
        numbers, standard = _numbers_among(self.levels), _STANDARD.get(self.name.lower(), ())
        words = {spelling: word for word in standard for spelling in (word, word[0])}
        first: dict[object, str] = {}
        spelled = {
            cell: first.setdefault(numbers.get(cell, words.get(cell.lower(), cell)), cell)
            for cell in self.levels
        }
        for cell, kept in spelled.items():
            if cell != kept:
                self._warn(cell, f"It is taken to be the same as {kept!r}. Use one spelling.")
        distinct = [cell for cell in first.values() if cell not in self.declared]
        known = [cell for cell in first.values() if cell.lower() in words]
        for cell in distinct:
            is_code_among_words = cell in numbers and len(numbers) < len(self.levels)
            if is_code_among_words or (known and cell not in known):
                self._warn(cell, f"It counts as a category. Write {MISSING} if it means unknown.")
        for one, other in combinations([cell for cell in distinct if cell not in known], 2):
            if _letters(one) == _letters(other):
                raise DataError(
                    f"{self.sources[one]}: {self.name} has {one} and {other}, which differ in "
                    "case or spacing alone. Use one spelling."
                )
            if _may_be_the_same(*sorted((_letters(one), _letters(other)), key=len)):
                self._warn(one, f"It is kept apart from {other!r}. If they are one, spell them so.")
        return self.text.map(spelled)

    def _warn(self, cell: str, consequence: str) -> None:
        who = listed(self.text.index[self.text == cell].unique(SUBJECT), 5)
        log.warning(
            "%s: %s is %r for %s. %s", self.sources[cell], self.name, cell, who, consequence
        )


def _numbers_among(cells: list[str]) -> dict[str, float]:
    numbers = {}
    for cell in cells:
        with suppress(ValueError):
            numbers[cell] = as_number(cell.removesuffix("+") if cell == _OLDEST else cell)
    return numbers


def _gap(value: float, others: list[float]) -> float:
    """How far a value lies outside the others' range, in units of that range."""
    return max(value - max(others), min(others) - value, 0) / (max(others) - min(others) or 1)


def _letters(category: str) -> str:
    return re.sub(r"[\s_]+|(?<=[^\W\d])-(?=\w)|\.$", "", category.lower())


def _may_be_the_same(short: str, long: str) -> bool:
    """As ctrl, controls and contol may be control. Numbered names, such as site2, are meant."""
    if re.search(r"[\d+]", short + long):
        return False
    abbreviates = re.match(".*".join(map(re.escape, short)), long) and len(long) > 2
    is_slip = difflib.SequenceMatcher(None, short, long).ratio() > _SIMILAR
    return bool(abbreviates or (is_slip and short[:1] == long[:1]))
