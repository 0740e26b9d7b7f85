"""A small study, and stand-ins for the fit and for a kill, to test what becomes of results."""

import json
import os
import shutil
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from mcbts_bidsapp.group.study import gather_study
from mcbts_bidsapp.outputs.derivatives import names
from mcbts_bidsapp.outputs.derivatives.writer import Writer
from mcbts_bidsapp.outputs.provenance.manifest import Manifest
from tests.helpers import mcbts, save

SCAN_SETS = ["sub-01_ses-1", "sub-01_ses-2", "sub-02_ses-1"]  # the second has no spin echoes


def reseal(output, subject):
    """Have the manifest vouch for results that a test has edited."""
    manifest = Manifest(output, subject)
    for key, entry in manifest.entries.items():
        files = {name: manifest.digests.of(manifest.path(name)) for name in entry.files}
        manifest.entries[key] = replace(entry, files=files)
    manifest.save()


def visible(output):
    """The subjects' files, by name."""
    return {path.name: path.read_bytes() for path in output.glob("sub-*/ses-*/*/sub-*")}


def edit_json(path, **fields):
    path.write_text(json.dumps(json.loads(path.read_text()) | fields))


def edit_image(path, change):
    image = nib.load(path)
    save(path, change(image.get_fdata()).astype(np.float32), image.affine)


@dataclass
class Study:
    """Patterns are fragments of file names."""

    root: Path

    @property
    def bids(self):
        return self.root / "bids"

    @property
    def out(self):
        return self.root / "out"

    def run(self, *options, level="participant", **filters):
        if filters:
            (self.root / "filter.json").write_text(json.dumps(filters))
            options += ("--bids-filter-file", self.root / "filter.json")
        return mcbts(self.bids, self.out, level, "--nprocs", 1, *options)

    def gather(self, sessions=(), pooled=()):
        return gather_study(self.bids, self.out, (), sessions, pooled)

    def counted(self, sessions=()):
        return [each.entities.prefix for each in self.gather(sessions).scan_sets]

    def left_out(self):
        return {name: why.partition(":")[0] for name, why in self.gather().left_out.items()}

    def raw(self, pattern):
        return _matching(self.bids, pattern)

    def result(self, pattern):
        return _matching(self.out, pattern)[0]

    def remove(self, pattern):
        for path in self.raw(pattern):
            path.unlink()

    def copy_to(self, root):
        return Study(shutil.copytree(self.root, root))


def _matching(root, pattern):
    found = sorted(root.glob(f"sub-*/ses-*/*/*{pattern}*"))
    assert found, pattern
    return found


@dataclass
class Fit:
    prefix: str
    series_gain: float
    arms: set[str]
    inputs: dict[Path, bytes]
    files: dict[str, bytes]


@dataclass
class QuickFits:
    """Stands in for `process`. Every file that it writes tells which fit it is from."""

    record: dict
    made: list[Fit] = field(default_factory=list)

    @property
    def names(self):
        return [fit.prefix for fit in self.made]

    def __call__(self, scan_set, root, settings):
        writer, serial = Writer(root, scan_set.entities), len(self.made)
        about = {"Serial": serial, "Sources": []}
        arms = {"MCBTS": scan_set.bts, "SpinEcho": scan_set.spin_echo}
        arms = {arm: scan for arm, scan in arms.items() if scan}
        stems = [names.FIT_MASK] + [names.SPIN_ECHO_MASK] * ("SpinEcho" in arms)
        for stem in stems + [names.SPECTRUM] * (settings.save_spectrum and "SpinEcho" in arms):
            save(writer.path(f"{stem}.nii.gz"), np.full((2, 2, 2), serial, np.int16), np.eye(4))
        for arm, scan in arms.items():
            stem = names.STATUS if arm == "MCBTS" else names.SPIN_ECHO_MASK
            sources = {"Sources": settings.sources(scan.paths)}
            writer.path(f"{stem}.json").write_text(json.dumps(about | sources))
        row = dict.fromkeys(names.STATISTICS_COLUMNS, serial)
        row["parameter"] = "mwf" if scan_set.bts else "mwf_nnls"
        pd.DataFrame([row]).to_csv(writer.path("seg-regions_stats.tsv"), sep="\t", index=False)
        absent = dict.fromkeys({"MCBTS", "SpinEcho"} - set(arms))
        writer.record(self.record | absent | {"Warnings": [str(serial)]})
        inputs = {path: path.read_bytes() for path in scan_set.paths}
        prefix, gain = scan_set.entities.prefix, settings.series_gain
        self.made.append(Fit(prefix, gain, set(arms), inputs, visible(root)))


class Killed(BaseException):
    pass


@contextmanager
def killed_after(count):
    """From then on no file is renamed or removed, so that nothing can be tidied up.

    Yields a list that is not empty if it came to that.
    """
    allowed, deaths = iter(range(count)), []

    def mortal(function):
        def call(*arguments, **options):
            if next(allowed, None) is None:
                deaths.append(function)
                raise Killed
            return function(*arguments, **options)

        return call

    with pytest.MonkeyPatch.context() as patch, suppress(Killed):
        for name in ("replace", "unlink", "rmdir"):
            patch.setattr(os, name, mortal(getattr(os, name)))
        yield deaths
