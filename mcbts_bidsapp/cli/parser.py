"""The arguments of `mcbts`. Nothing heavy is imported here, so that --help is immediate."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .. import __version__
from ..anatomies import ANATOMIES
from ..estimation.options import DEFAULT_SERIES_GAIN, MODELS, REGULARIZERS, SpectrumSettings
from .arguments import Number, Parser, add_option
from .boutiques import PrintDescriptor


def label_of(prefix: str) -> Callable[[str], str]:
    """An argument type: a BIDS label, with or without its prefix, such as `sub`."""

    def parse(text: str) -> str:
        if not (match := re.fullmatch(rf"(?:{prefix}-)?([A-Za-z0-9+]+)/?", text)):
            raise argparse.ArgumentTypeError(f"{text!r} is not a label of letters and digits")
        return match[1]

    return parse


def add_thread_option(group: Any) -> None:
    """Add --nprocs."""
    add_option(
        group,
        "--nprocs",
        "the most threads to use (default: the CPUs this process may use)",
        "--n_cpus",
        type=Number(int, 1),
        metavar="N",
    )


def add_template_options(group: Any) -> None:
    """Add --output-spaces and --atlas."""
    add_option(
        group,
        "--output-spaces",
        "TemplateFlow templates to write maps in, such as MNI152NLin2009cAsym[:res-1]",
        nargs="+",
        metavar="TEMPLATE",
    )
    add_option(
        group,
        "--atlas",
        "TemplateFlow atlases to take further regions from, such as HOSPA[:desc-th25]",
        nargs="+",
        metavar="ATLAS",
    )


def build_parser() -> Parser:
    """The parser of `mcbts`."""
    parser = Parser(
        prog="mcbts",
        description="Three-pool MC BTS maps with their uncertainty, Bloch-Siegert B1+, and NNLS "
        "myelin water, from a BIDS dataset.",
        epilog="Exit codes: 0 done, 18 nothing selected, 64 usage, 65 bad data or some subjects "
        "failed, 66 input missing, 73 output cannot be created, 74 I/O error. See mcbts-tools for "
        "phantoms, validation and protocol design.",
    )
    parser.add_argument("bids_dir", type=Path, metavar="BIDS_DIR", help="the raw dataset")
    parser.add_argument(
        "output_dir", type=Path, metavar="OUTPUT_DIR", help="where the derivatives go"
    )
    parser.add_argument(
        "analysis_level",
        choices=("participant", "group"),
        help="fit subjects, or report on those fitted",
    )
    parser.add_argument("--version", action="version", version=f"mcbts {__version__}")
    parser.add_argument(
        "--bids-exec-spec", action=PrintDescriptor, help="print the Boutiques descriptor and exit"
    )
    _add_input_options(parser.add_argument_group("input"))
    _add_fit_options(parser.add_argument_group("three-pool fit"))
    _add_spectrum_options(parser.add_argument_group("T2 spectrum"))
    add_template_options(parser.add_argument_group("templates"))
    _add_group_options(parser.add_argument_group("group level"))
    group = parser.add_argument_group("running")
    add_thread_option(group)
    add_option(
        group,
        "--dry-run",
        "check the input and print what would be fitted; write nothing",
        action="store_true",
    )
    add_option(group, "--overwrite", "recompute finished work", action="store_true")
    add_option(
        group,
        "--prune",
        "remove results whose images have left the dataset, and files left from earlier fits",
        action="store_true",
    )
    add_option(
        group,
        "--same-dataset",
        "BIDS_DIR is the dataset of OUTPUT_DIR, though it looks like another",
        action="store_true",
    )
    return parser


def _add_input_options(group: Any) -> None:
    add_option(
        group,
        "--participant-label",
        "these subjects only, with or without sub-",
        nargs="+",
        type=label_of("sub"),
        metavar="LABEL",
    )
    add_option(
        group,
        "--session-label",
        "these sessions only, with or without ses-",
        nargs="+",
        type=label_of("ses"),
        metavar="LABEL",
    )
    add_option(
        group,
        "--bids-filter-file",
        "JSON with pybids entities under the keys mcbts and mese",
        type=Path,
        metavar="FILE",
    )
    add_option(
        group,
        "--skip-bids-validation",
        "also use files whose names are not valid BIDS",
        "--skip_bids_validator",
        action="store_true",
    )
    add_option(
        group,
        "--anatomy",
        "chooses priors, mask and regions (default: the sidecars' BodyPart, else brain)",
        choices=tuple(ANATOMIES),
    )
    add_option(
        group,
        "--protocol",
        "supplies the sequence values that sidecars lack",
        metavar="{brain,brain-fast,knee,FILE}",
    )
    add_option(
        group,
        "--derivatives",
        "BIDS folders with your own masks, segmentations and B1+ maps",
        nargs="+",
        type=Path,
        metavar="DIR",
    )
    for flag, purpose in (
        ("--mask", "which mask in --derivatives to fit within, such as label-head"),
        ("--segmentation", "which labels in --derivatives give the regions, such as desc-aseg"),
        ("--lesion-mask", "which mask in --derivatives marks lesions, if not label-lesion"),
    ):
        add_option(group, flag, f"{purpose}: a part of its name", metavar="NAME")


def _add_fit_options(group: Any) -> None:
    add_option(
        group,
        "--priors",
        "a TOML file, or brain, cartilage or simulation (default: by anatomy)",
        metavar="FILE",
    )
    add_option(
        group,
        "--model",
        "extended allows for what a real scanner adds; paper is the closed form and plain NNLS",
        choices=MODELS,
        default=MODELS[0],
    )
    add_gain_option(group)
    add_option(
        group, "--motion-correction", "between series", choices=("rigid", "off"), default="rigid"
    )
    add_option(
        group,
        "--pooling",
        "average similar neighbours; off is the paper's fit",
        choices=("adaptive", "off"),
        default="adaptive",
    )


def add_gain_option(group: Any) -> None:
    """Add --series-gain."""
    add_option(
        group,
        "--series-gain",
        "how far the series' scales may differ; 0 is the paper's fit",
        type=Number(float, 0, 0.5),
        default=DEFAULT_SERIES_GAIN,
        metavar="SD",
    )


def _add_spectrum_options(group: Any) -> None:
    usual, seconds = SpectrumSettings(), Number(float, 0)
    add_option(
        group,
        "--regularization",
        "how the weight is chosen",
        choices=REGULARIZERS,
        default=usual.regularization,
    )
    add_option(
        group,
        "--t2-range",
        "in seconds",
        nargs=2,
        type=seconds,
        default=list(usual.t2_range),
        metavar=("MIN", "MAX"),
    )
    add_option(
        group,
        "--t2-count",
        "log-spaced T2 values",
        type=Number(int, 1),
        default=usual.t2_count,
        metavar="N",
    )
    add_option(
        group,
        "--mwf-cutoff",
        "the longest T2 of myelin water",
        type=seconds,
        default=usual.mwf_cutoff,
        metavar="SECONDS",
    )
    add_option(
        group, "--save-spectrum", "also write the spectra as a 4D image", action="store_true"
    )


def _add_group_options(group: Any) -> None:
    add_option(
        group,
        "--group-by",
        "compare the groups in this column of participants.tsv, or fit a slope if it holds numbers",
        metavar="COLUMN",
    )
    add_option(
        group,
        "--covariates",
        "adjust the comparisons for these columns of participants.tsv or sessions.tsv",
        nargs="+",
        metavar="COLUMN",
    )
    add_option(
        group,
        "--sessions-are",
        "whether sessions may differ, or should agree and so measure repeatability (default: "
        "report both, and warn)",
        choices=("visits", "repeats"),
    )
    add_option(
        group,
        "--session-order",
        "the sessions from first to last (default: by their dates, or else by their labels)",
        nargs="+",
        type=label_of("ses"),
        metavar="LABEL",
    )
    add_option(
        group,
        "--pool-despite",
        "pool fits that differ in these ways, named as in the warning, or in all",
        nargs="+",
        metavar="DIFFERENCE",
    )
