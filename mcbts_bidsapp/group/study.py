"""Which scan sets count in the study, and which of them were fitted alike."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd

from ..errors import McbtsError, UsageError
from ..inputs.bids.index import list_labels
from ..inputs.bids.records import grouped
from ..inputs.scans import Entities
from ..outputs.derivatives.folder import holds_subjects
from ..outputs.derivatives.maps import NNLS_MAPS
from ..outputs.derivatives.names import STATISTICS_COLUMNS
from ..outputs.derivatives.results import Results
from ..outputs.provenance.failures import failures
from ..outputs.provenance.fingerprint import ARMS, BTS, SPIN_ECHO, Traits, traits_of
from ..outputs.provenance.manifest import Ledger
from ..outputs.provenance.origin import RawSubject, Standing
from ..parallel import thread_map
from .kinds import Kinds, sort_into_kinds

_AGAIN = "Run the participant level again."


@dataclass(frozen=True)
class Study:
    scan_sets: list[Results]
    regions: pd.DataFrame  # every scan set's regional statistics
    left_out: dict[str, str]  # why, by participant_id or by a scan set's prefix
    fits: dict[str, dict[str, Traits]]  # by arm and letter, what makes fits comparable
    letters: dict[str, dict[str, str]]  # by scan set's prefix and arm
    ledgers: list[Ledger]
    warnings: list[str] = field(default_factory=list)

    def letter(self, results: Results, parameter: str) -> str | None:
        return self.letters[results.entities.prefix].get(arm_of(parameter))

    def has_changed(self) -> bool:
        return any(ledger.has_changed() for ledger in self.ledgers)


@dataclass(frozen=True)
class _Member:
    ledger: Ledger
    results: Results
    tables: dict[str, pd.DataFrame]
    traits: dict[str, Traits]  # by arm
    caveat: str  # a warning, with a place for the names of all that it concerns

    @property
    def name(self) -> str:
        return self.results.entities.prefix


def arm_of(parameter: str) -> str:
    return SPIN_ECHO if parameter in NNLS_MAPS else BTS


def identifiers(results: Results) -> dict[str, str | None]:
    entities = results.entities
    return {
        "participant_id": f"sub-{entities.subject}",
        "session_id": entities.session and f"ses-{entities.session}",
        "acq": entities.acquisition,
        "run": entities.run,
    }


def gather_study(
    bids_dir: Path,
    output_dir: Path,
    subjects: Collection[str],
    sessions: Collection[str],
    pooled: Collection[str] = (),
    threads: int = 1,
) -> Study:
    """`pooled` names the differences between fits to overlook. Writes nothing."""
    dataset = bids_dir if holds_subjects(bids_dir) else None
    failed = {
        part: f"failed: {reason}"
        for part, reason in failures(output_dir).items()
        if not sessions or part.session in (None, *sessions)
    }
    by_subject = grouped(failed, lambda part: part.subject)
    everyone = {*list_labels(bids_dir, "sub"), *list_labels(output_dir, "sub"), *by_subject}

    def examine(subject: str) -> dict[str, _Member | str]:
        own = {part: failed[part] for part in by_subject.get(subject, ())}
        return _examine(dataset, output_dir, subject, sessions, own)

    examined = thread_map(examine, sorted(set(subjects) or everyone), threads)
    verdicts = {name: verdict for each in examined for name, verdict in each.items()}
    members = [each for each in verdicts.values() if isinstance(each, _Member)]
    left_out = {name: each for name, each in verdicts.items() if isinstance(each, str)}

    pooled = _traits_named(pooled, members)
    kinds = {
        arm: sort_into_kinds({m.name: m.traits[arm] for m in members if arm in m.traits}, pooled)
        for arm in ARMS
    }
    letters = {m.name: {arm: kinds[arm].letters[m.name] for arm in m.traits} for m in members}
    return Study(
        [each.results for each in members],
        _regions(members, letters),
        left_out,
        {arm: kinds[arm].traits for arm in ARMS},
        letters,
        list(dict.fromkeys(each.ledger for each in members)),
        _warnings(members, kinds),
    )


def _examine(
    dataset: Path | None,
    output_dir: Path,
    subject: str,
    sessions: Collection[str],
    failed: dict[Entities, str],
) -> dict[str, _Member | str]:
    """Each of a subject's scan sets, or why it is left out."""
    try:
        ledger = Ledger(output_dir, subject)
    except McbtsError as error:
        return {f"sub-{subject}": f"unreadable: {error}"}
    verdicts: dict[str, _Member | str] = {}
    unmatched = dict(failed)
    for key in sorted(ledger.entries):
        own = ledger.results(key).entities
        if not sessions or own.session in sessions:
            parts = [own, Entities(subject, own.session), Entities(subject)]
            failure = next((failed[part] for part in parts if part in failed), None)
            unmatched = {part: unmatched[part] for part in unmatched if part not in parts}
            try:
                verdicts[own.prefix] = _judge(ledger, key, dataset, failure)
            except (McbtsError, OSError, ValueError, KeyError) as error:
                verdicts[own.prefix] = f"unreadable: {error}"
    verdicts |= {part.prefix: reason for part, reason in unmatched.items()}
    return verdicts or {f"sub-{subject}": "missing: no results"}


def _judge(ledger: Ledger, key: str, dataset: Path | None, failure: str | None) -> _Member | str:
    results, entry = ledger.results(key), ledger.entries[key]
    standing, reason = Standing.UNCHECKED, "BIDS_DIR holds no raw data"
    if dataset:
        raw = RawSubject(dataset, ledger.subject, ledger.digests)
        standing, reason = raw.standing(results.entities, entry.origin)
    if standing is Standing.WITHDRAWN:
        return f"withdrawn: {reason}"
    if failure and standing is not Standing.CURRENT:
        return failure
    if standing is Standing.STALE:
        return f"stale: {reason} since the fit. {_AGAIN}"
    if ledger.contents.moving == key:
        return f"unfinished: it was interrupted as its files were moved into place. {_AGAIN}"
    if damaged := ledger.damaged(key):
        return f"damaged: {damaged.name} is gone, or not known to be as it was written. {_AGAIN}"

    caveat = ""
    if standing is Standing.UNCHECKED:
        caveat = f"Could not check whether the results of {{}} match the dataset, since {reason}."
    elif failure:
        caveat = "The last run of {} failed. The earlier results match the dataset, and count."
    traits = {arm: own for arm in ARMS if (own := traits_of(results, entry, arm))}
    return _Member(ledger, results, results.region_tables(), traits, caveat)


def _traits_named(words: Collection[str], members: list[_Member]) -> set[str]:
    known = {name.lower(): name for m in members for own in m.traits.values() for name in own}
    if "all" in map(str.lower, words) or not members:
        return set(known.values())
    if unknown := [word for word in words if word.lower() not in known]:
        raise UsageError(
            f"--pool-despite: {unknown[0]} is not something in which these fits could differ. "
            f"Give all, or any of {', '.join(sorted(known.values()))}."
        )
    return {known[word.lower()] for word in words}


def _regions(members: list[_Member], letters: dict[str, dict[str, str]]) -> pd.DataFrame:
    """With every column, also where a result of format 1 lacks it."""
    listed = [(each, label) for each in members for label in each.tables]
    if not listed:
        return pd.DataFrame()
    tables = [each.tables[label] for each, label in listed]
    rows = pd.concat(tables, ignore_index=True).reindex(columns=list(STATISTICS_COLUMNS))
    heads = pd.DataFrame(
        identifiers(each.results)
        | dict.fromkeys(ARMS)
        | letters[each.name]
        | {"segmentation": label}
        for each, label in listed
    )
    heads = heads.loc[np.repeat(heads.index, list(map(len, tables)))].reset_index(drop=True)
    fit = heads.pop(SPIN_ECHO).where(rows["parameter"].isin(NNLS_MAPS), heads.pop(BTS))
    heads.insert(heads.shape[1] - 1, "fit", fit)
    return pd.concat([heads, rows], axis=1)


def _warnings(members: list[_Member], kinds: dict[str, Kinds]) -> list[str]:
    warnings = []
    for caveat, concerned in grouped(members, lambda each: each.caveat).items():
        names = ", ".join(each.name for each in concerned)
        if caveat:
            everyone = len(concerned) == len(members) > 3
            warnings.append(caveat.replace("{}", "the subjects" if everyone else names, 1))
    for arm, own in kinds.items():
        if own.apart:
            warnings.append(
                f"The {ARMS[arm]} scans were fitted under different priors, settings or protocols "
                f"({', '.join(own.apart)}). They are not pooled: each of the fits "
                f"{', '.join(own.traits)} has its own rows and maps. To pool them all the same, "
                f"pass --pool-despite {' '.join(own.apart)}."
            )
        if own.overlooked:
            warnings.append(
                f"As asked, {ARMS[arm]} fits that differ in {', '.join(own.overlooked)} are "
                "pooled. A difference between subjects may come from that."
            )
    if len(versions := sorted({each.results.record["Version"] for each in members})) > 1:
        warnings.append(
            f"Subjects were fitted by different versions of mcbts: {', '.join(versions)}."
        )
    return warnings
