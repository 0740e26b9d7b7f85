"""A study's finished scan sets, their protocol groups, and their tables joined into one."""

from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import McbtsError, UsageError
from ..inputs.participants import Visit
from ..lists import grouped, listed
from ..outputs.derivatives.maps import NNLS_MAPS
from ..outputs.derivatives.names import ARMS, BTS, DEPTH_TABLE, SPIN_ECHO, STATISTICS_COLUMNS
from ..outputs.derivatives.results import Results
from ..outputs.provenance import Finished, audit_results
from .protocol_groups import ADAPTATIONS, Choices, ProtocolGroups, describe_fit, sort_into_groups


@dataclass(frozen=True)
class _Member:
    finished: Finished
    tables: dict[str, pd.DataFrame]  # by segmentation
    choices: dict[str, Choices]  # by arm
    adaptations: dict[str, str]


@dataclass(frozen=True)
class Study:
    """The scan sets that count. They go by their prefixes, as in sub-01_ses-1."""

    _members: dict[str, _Member]
    groups: dict[str, ProtocolGroups]  # by arm
    regions: pd.DataFrame  # every scan set's regional statistics
    left_out: dict[str, str]  # why, by the name of a subject or a scan set

    @property
    def scan_sets(self) -> list[Results]:
        """Each one's results."""
        return [each.finished.results for each in self._members.values()]

    def letter(self, results: Results, parameter: str) -> str | None:
        """The protocol group of one of a scan set's maps, if that arm was fitted."""
        return self.groups[arm_of(parameter)].letters.get(results.entities.prefix)

    def adaptations(self, results: Results) -> dict[str, str]:
        """What a scan set's fit chose from its data, by the keys of ADAPTATIONS."""
        return self._members[results.entities.prefix].adaptations

    def has_changed(self) -> bool:
        """Whether a subject has been refitted since the study was gathered."""
        return any(each.finished.has_changed() for each in self._members.values())

    @property
    def warnings(self) -> list[str]:
        """What could not be checked, and what was not fitted alike."""
        members, found = self._members, []
        for caveat, names in grouped(members, lambda name: members[name].finished.caveat).items():
            who = "the subjects" if len(names) == len(members) > 3 else ", ".join(names)
            found += [caveat.replace("{}", who, 1)] if caveat else []
        for arm, own in self.groups.items():
            if own.apart:
                by_letter = grouped(own.letters, own.letters.__getitem__)
                others = (f"{key} has {listed(by_letter[key])}" for key in sorted(by_letter)[1:])
                found.append(
                    f"The {ARMS[arm]} scans were fitted under different priors, settings or "
                    f"protocols ({', '.join(own.apart)}), and are compared only within protocol "
                    f"groups: {'; '.join(others)}; A has the rest. To pool them all the same, pass "
                    f"--pool-despite {' '.join(own.apart)}."
                )
            if own.overlooked:
                found.append(
                    f"As asked, {ARMS[arm]} fits that differ in {', '.join(own.overlooked)} are "
                    "pooled. A difference between subjects may come from that."
                )
        for key, adaptation in ADAPTATIONS.items():
            chosen = {name: own.adaptations.get(key) for name, own in members.items()}
            variants = grouped(filter(chosen.get, chosen), chosen.__getitem__)
            usual, *rarer = sorted(variants, key=lambda each: -len(variants[each])) or [None]
            if rarer:
                found.append(
                    f"The {adaptation.title} is {usual} for most scans, but "
                    + "; ".join(f"{each} for {listed(variants[each])}" for each in rarer)
                    + ". They stay in the comparisons, with that difference as a confound."
                )
        if len(versions := sorted({each.record["Version"] for each in self.scan_sets})) > 1:
            found.append(f"The results are of different versions of mcbts: {', '.join(versions)}.")
        return found

    def absences(self) -> pd.DataFrame:
        """Those who are left out, or outside the largest protocol group, for left_out.tsv."""
        rows = [(name, "usable results", reason) for name, reason in self.left_out.items()]
        for arm, own in self.groups.items():
            rows += [
                (name, f"the {ARMS[arm]} protocol A", f"it is compared within group {letter} alone")
                for name, letter in own.letters.items()
                if letter != "A"
            ]
        return pd.DataFrame(rows, columns=["name", "lacks", "reason"])

    def sensitivities(self) -> dict[str, dict[str, float]]:
        """By protocol group: the median of d log(MWF) / d log(parameter), by assumed parameter."""
        rows = [
            {"fit": self.letter(each, "mwf")} | recorded["mwf"]
            for each in self.scan_sets
            if (bts := each.record["MCBTS"]) and (recorded := bts["Sensitivity"])
        ]
        return pd.DataFrame(rows).groupby("fit").median().to_dict("index") if rows else {}

    def depth_table(self) -> pd.DataFrame:
        """The depth profiles of every knee that has them."""
        tables = []
        for each in self.scan_sets:
            if each.path(f"{DEPTH_TABLE}.tsv").exists():
                table = each.table(DEPTH_TABLE)
                letters = {name: self.letter(each, name) for name in table["parameter"].unique()}
                own = identifiers(each) | {"fit": table["parameter"].map(letters)}
                tables.append(pd.DataFrame(own).join(table))
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


def arm_of(parameter: str) -> str:
    """The arm that gives a map."""
    return SPIN_ECHO if parameter in NNLS_MAPS else BTS


def visit_of(results: Results) -> Visit:
    """A scan set's participant_id and session_id, which is empty without sessions."""
    session = results.entities.session
    return f"sub-{results.entities.subject}", f"ses-{session}" if session else ""


def identifiers(results: Results) -> dict[str, str | None]:
    """The columns that name a scan set in the group's tables."""
    (subject, session), own = visit_of(results), results.entities
    visit = {"participant_id": subject, "session_id": session or None}
    return visit | {"acq": own.acquisition, "run": own.run}


def gather_study(
    bids_dir: Path,
    output_dir: Path,
    subjects: Collection[str],
    sessions: Collection[str],
    pooled: Collection[str] = (),
) -> Study:
    """Read the selected results, or all. `pooled` names the differences in protocol to overlook."""
    members, left_out = {}, {}
    for name, verdict in audit_results(bids_dir, output_dir, subjects, sessions).items():
        if isinstance(verdict, str):
            left_out[name] = verdict
            continue
        try:
            members[name] = _member(verdict)
        except (McbtsError, OSError, ValueError, KeyError) as error:
            left_out[name] = f"unreadable: {error}"
    pooled = _choices_named(pooled, members.values())
    groups = {
        arm: sort_into_groups(
            {name: own.choices[arm] for name, own in members.items() if arm in own.choices}, pooled
        )
        for arm in ARMS
    }
    return Study(members, groups, _regions(members, groups), left_out)


def _member(finished: Finished) -> _Member:
    fits = {arm: describe_fit(finished, arm) for arm in ARMS if finished.results.record.get(arm)}
    choices = {arm: own for arm, (own, _) in fits.items()}
    adaptations = {name: value for _, own in fits.values() for name, value in own.items()}
    return _Member(finished, finished.results.region_tables(), choices, adaptations)


def _choices_named(words: Collection[str], members: Collection[_Member]) -> set[str]:
    described = (own for each in members for own in (*each.choices.values(), each.adaptations))
    known = {name.lower(): name for own in described for name in own}
    if "all" in map(str.lower, words) or not members:
        return set(known.values())
    if unknown := [word for word in words if word.lower() not in known]:
        raise UsageError(
            f"--pool-despite: {unknown[0]} is not something in which these fits could differ. "
            f"Give all, or any of {', '.join(sorted(known.values()))}."
        )
    return {known[word.lower()] for word in words}


def _regions(members: dict[str, _Member], groups: dict[str, ProtocolGroups]) -> pd.DataFrame:
    """With every column, also where a result of format 1 lacks it."""
    parts = [(name, label) for name in members for label in members[name].tables]
    if not parts:
        return pd.DataFrame()
    tables = [members[name].tables[label] for name, label in parts]
    rows = pd.concat(tables, ignore_index=True).reindex(columns=list(STATISTICS_COLUMNS))
    heads = pd.DataFrame(
        identifiers(members[name].finished.results)
        | {arm: groups[arm].letters.get(name) for arm in ARMS}
        | {"segmentation": label}
        for name, label in parts
    )
    heads = heads.loc[np.repeat(heads.index, list(map(len, tables)))].reset_index(drop=True)
    fit = heads.pop(SPIN_ECHO).where(rows["parameter"].isin(NNLS_MAPS), heads.pop(BTS))
    heads.insert(heads.shape[1] - 1, "fit", fit)
    return pd.concat([heads, rows], axis=1)
