"""`mcbts BIDS_DIR OUTPUT_DIR {participant,group}`."""

import argparse
from collections.abc import Sequence

from ..anatomies import ANATOMIES
from ..errors import MissingInputError, UsageError
from ..estimation.options import SpectrumSettings
from .parser import build_parser
from .runtime import available_cpus, run, tolerate_any_locale


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit code."""
    tolerate_any_locale()
    arguments = build_parser().parse_args(argv)
    level = _group if arguments.analysis_level == "group" else _participant
    return run(lambda: level(arguments))


def _participant(arguments: argparse.Namespace) -> int:
    from ..inputs.bids.layout import Selection, read_filters
    from ..inputs.settings.priors_file import read_priors
    from ..inputs.settings.protocol_file import read_protocol_values
    from ..inputs.templates import find_targets
    from ..workflows.dry_run import dry_run
    from ..workflows.participant import preview_pruning, run_participants
    from ..workflows.settings import Settings

    try:
        spectrum = SpectrumSettings(
            arguments.regularization,
            tuple(arguments.t2_range),
            arguments.t2_count,
            arguments.mwf_cutoff,
        )
    except ValueError as error:
        raise UsageError(f"--t2-range, --t2-count and --mwf-cutoff: {error}.") from error
    if absent := [folder for folder in arguments.derivatives if not folder.is_dir()]:
        raise MissingInputError(
            f"{absent[0]}: --derivatives is not a folder. In a container, mount it."
        )
    subjects, withdrawn = _subjects(arguments)
    _check_folders(arguments)
    filters = read_filters(arguments.bids_filter_file) if arguments.bids_filter_file else {}
    settings = Settings(
        bids_dir=arguments.bids_dir,
        output_dir=arguments.output_dir,
        selection=Selection(
            sessions=tuple(arguments.session_label),
            filters=filters,
            validate_names=not arguments.skip_bids_validation,
            mask=arguments.mask,
            segmentation=arguments.segmentation,
            lesion_mask=arguments.lesion_mask,
        ),
        protocol=read_protocol_values(arguments.protocol) if arguments.protocol else None,
        derivatives=tuple(arguments.derivatives),
        anatomy=arguments.anatomy,
        priors=arguments.priors
        and {a.name: read_priors(arguments.priors, a.priors_preset) for a in ANATOMIES.values()},
        model=arguments.model,
        series_gain=arguments.series_gain,
        motion_correction=arguments.motion_correction,
        pooling=arguments.pooling,
        spectrum=spectrum,
        save_spectrum=arguments.save_spectrum,
        targets=find_targets(arguments.output_spaces, arguments.atlas),
        threads=arguments.nprocs or available_cpus(),
        overwrite=arguments.overwrite,
        prune=arguments.prune,
    )
    if not arguments.dry_run:
        return run_participants([*subjects, *withdrawn], settings)
    if arguments.prune:
        preview_pruning([*subjects, *withdrawn], settings)
    return dry_run(subjects, settings) if subjects else 0


def _subjects(arguments: argparse.Namespace) -> tuple[list[str], list[str]]:
    """Those to fit, and those to prune, who have results but have left the dataset."""
    from ..inputs.bids.layout import list_labels, select_subjects
    from ..outputs.derivatives.folder import holds_subjects, is_ours

    bids_dir, wanted = arguments.bids_dir, arguments.participant_label
    if is_ours(bids_dir):
        raise UsageError(f"{bids_dir}: BIDS_DIR holds results of mcbts. Give the raw dataset.")
    withdrawn = []
    if arguments.prune and holds_subjects(bids_dir):
        gone = set(list_labels(arguments.output_dir, "sub")) - set(list_labels(bids_dir, "sub"))
        withdrawn = sorted(gone.intersection(wanted or gone))
    others = [label for label in wanted if label not in withdrawn]
    return select_subjects(bids_dir, others) if others or not wanted else [], withdrawn


def _check_folders(arguments: argparse.Namespace) -> None:
    from ..outputs.derivatives.folder import check_output_folder, holds_subjects
    from ..outputs.provenance import check_same_dataset

    check_output_folder(arguments.output_dir, arguments.bids_dir, tuple(arguments.derivatives))
    if holds_subjects(arguments.bids_dir) and not arguments.same_dataset:
        check_same_dataset(arguments.output_dir, arguments.bids_dir)


def _group(arguments: argparse.Namespace) -> int:
    from ..workflows.group import GroupSettings, run_group

    _check_folders(arguments)
    given = vars(arguments) | {"nprocs": arguments.nprocs or available_cpus()}
    run_group(GroupSettings._make(given[name] for name in GroupSettings._fields))
    return 0
