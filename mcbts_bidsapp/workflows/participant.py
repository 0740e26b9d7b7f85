"""The participant level: each scan set in turn, so that one's failure stops no other."""

import gc
import logging
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path

from .. import __version__
from ..errors import DataError, InputOutputError, McbtsError, NothingSelectedError
from ..inputs.discovery import survey
from ..inputs.scans import Entities, ScanSet
from ..inputs.verification import verified
from ..lists import grouped
from ..outputs.derivatives.folder import describe_dataset, task_lock
from ..outputs.derivatives.results import Results
from ..outputs.provenance import SubjectStore
from ..progress import LOG_FORMAT, listening, stage
from ..reporting.subject.report import write_subject_report
from .scan_set import process
from .settings import Settings

log = logging.getLogger(__name__)


def run_participants(subjects: Sequence[str], settings: Settings) -> int:
    """Fit what is not up to date of these subjects, and return the exit code."""
    describe_dataset(settings.output_dir, settings.bids_dir)
    outcomes: dict[str, str | McbtsError] = {}
    for subject in subjects:
        if outcomes:
            gc.collect()  # so that one subject's figures and arrays are not kept beside the next's
        outcomes[subject] = _attempt(subject, settings)
    told = grouped(outcomes, lambda subject: _word_for(outcomes[subject]))
    for word, labels in told.items():
        tell = log.error if word == "failed" else log.info
        tell("%d %s: %s", len(labels), word, ", ".join(f"sub-{label}" for label in labels))
    errors = [each for each in outcomes.values() if isinstance(each, McbtsError)]
    return exit_code(errors, len(subjects))


def preview_pruning(subjects: Sequence[str], settings: Settings) -> None:
    """Print what --prune would remove, for a dry run."""
    for subject in subjects:
        for path in SubjectStore(subject, settings).prunable():
            print("Would remove", path)


def _word_for(outcome: str | McbtsError) -> str:
    if isinstance(outcome, str):
        return outcome
    return "with nothing to fit" if isinstance(outcome, NothingSelectedError) else "failed"


def exit_code(errors: Sequence[McbtsError], subjects: int) -> int:
    """A run's exit code. A subject with nothing to fit is no failure, unless all are so."""
    real = [error for error in errors if not isinstance(error, NothingSelectedError)]
    if any(isinstance(error, InputOutputError) for error in real):
        return InputOutputError.exit_code
    if real:
        return DataError.exit_code
    return NothingSelectedError.exit_code if len(errors) == subjects else 0


def _attempt(subject: str, settings: Settings) -> str | McbtsError:
    """What became of the subject: a word for the summary, or the error."""
    try:
        with task_lock(settings.output_dir, f"sub-{subject}"):
            path = settings.output_dir / "logs" / f"sub-{subject}.log"
            handler = _QuietFileHandler(path, encoding="utf-8")
            handler.setFormatter(LOG_FORMAT)
            with closing(handler), listening(handler):
                return _SubjectRun(subject, settings).run()
    except OSError as error:
        failure = InputOutputError.of(error)
        log.error("sub-%s: %s", subject, failure)
        return failure


class _QuietFileHandler(logging.FileHandler):
    """A full disk is reported once, as the subject's failure, and not for every line."""

    def handleError(self, record: logging.LogRecord) -> None:  # noqa: N802
        pass


class _SubjectRun:
    """One subject's part of a run. Hold the subject's lock."""

    def __init__(self, subject: str, settings: Settings) -> None:
        self.subject, self.settings = subject, settings
        self.errors: list[McbtsError] = []
        self.outcome = "already finished"

    def run(self) -> str | McbtsError:
        subject, settings = self.subject, self.settings
        log.info("sub-%s: mcbts %s, %d threads", subject, __version__, settings.threads)
        with self._apart(Entities(subject)):
            store = SubjectStore(subject, settings)
            store.begin()
            with stage("Finding and checking the input"):
                found = self._find()
            for scan_set in found:
                with self._apart(scan_set.entities):
                    if store.update(scan_set, found, self._fit):
                        self.outcome = "finished"
            is_sound = all(isinstance(error, NothingSelectedError) for error in self.errors)
            report = store.finish(self._draw_report, prune=settings.prune and is_sound)
            if self.outcome == "finished":
                log.info("sub-%s: the report is %s", subject, report)
        return max(self.errors, key=lambda error: error.exit_code) if self.errors else self.outcome

    def _find(self) -> list[ScanSet]:
        settings, selection, whole = self.settings, self.settings.selection, Entities(self.subject)
        if settings.prune and not (settings.bids_dir / whole.folder).is_dir():
            self.outcome = "no longer in the dataset"
            return []
        selected = [Entities(self.subject, label) for label in selection.sessions]
        with self._apart(*(selected or [whole])):
            found = survey(
                settings.bids_dir, self.subject, selection, settings.protocol, settings.derivatives
            )
            for part, error in found.refused.items():
                self._fail(error, part)
            return found.scan_sets
        return []

    def _fit(self, scan_set: ScanSet, folder: Path) -> None:
        scan_set = verified(scan_set, self.settings.threads)
        log.info("Fitting %s", scan_set.entities.prefix)
        process(scan_set, folder, self.settings)

    def _draw_report(self, path: Path, scan_sets: list[Results]) -> None:
        with stage("Drawing the report"):
            write_subject_report(path, scan_sets, self.settings.threads)

    @contextmanager
    def _apart(self, *parts: Entities) -> Iterator[None]:
        """Note a failure of these parts of the work, and go on."""
        try:
            yield
        except NothingSelectedError as error:
            log.warning("%s", error)
            self.errors.append(error)
        except Exception as error:
            self._fail(_explained(error, self.subject), *parts)

    def _fail(self, error: McbtsError, *parts: Entities) -> None:
        log.error("%s: %s", ", ".join(part.prefix for part in parts), error)
        for part in parts:
            SubjectStore.note_failure(self.settings.output_dir, part, error)
        self.errors.append(error)


def _explained(error: Exception, subject: str) -> McbtsError:
    if isinstance(error, McbtsError):
        return error
    if isinstance(error, OSError):
        return InputOutputError.of(error)
    if isinstance(error, MemoryError):
        return DataError("ran out of memory. Ask the scheduler for more, or give a mask.")
    log.debug("The traceback of sub-%s", subject, exc_info=error)
    return DataError(
        f"mcbts itself failed ({error!r}). Please report this, with logs/sub-{subject}.log."
    )
