"""Running the commands, and changing a dataset as users do."""

import gzip
import json
import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from mcbts_bidsapp import Protocol, signal
from mcbts_bidsapp.cli import main, tools
from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings

COMMAND = [sys.executable, "-m", "mcbts_bidsapp"]
SLAB = PhantomSettings(
    resolution=(7.0, 7.0, 5.0),
    matrix=(32, 26, 3),
    spin_echo_grid=Grid((3, 26, 20), nib.affines.from_matvec(np.diag([-6, 8, 8]), [6, -117, -66])),
)


def mcbts(*arguments):
    return main.main([str(argument) for argument in arguments])


def mcbts_tools(*arguments):
    return tools.main([str(argument) for argument in arguments])


def all_maps(output):
    """By file name, each in the nearest RAS orientation."""
    return {
        path.name: nib.as_closest_canonical(nib.load(path)).get_fdata()
        for path in sorted(output.glob("sub-*/**/*map.nii.gz"))
    }


def unpacked(path):
    """A file's bytes, unpacked: now and then ISA-L packs the same data differently."""
    data = path.read_bytes()
    if path.name == ".mcbts.json":  # it has the digests of packed files
        return re.sub(rb'(\.nii\.gz)": "\w+"', rb"\1", data)
    return gzip.decompress(data) if path.suffix == ".gz" else data


def contents(output):
    """Every file of the subjects, hidden ones too."""
    files = (path for path in output.glob("sub-*/**/*") if path.is_file())
    return {path.relative_to(output): unpacked(path) for path in files}


def record(output):
    (path,) = output.rglob("sub-01_report.json")
    return json.loads(path.read_text())


def copy_subject(root, label, copy=shutil.copy):
    """Give another subject the files of sub-01: its results, or its raw data."""
    for path in (*root.glob("sub-01.html"), *root.glob("sub-01/**/*.*")):
        target = root / str(path.relative_to(root)).replace("sub-01", f"sub-{label}")
        target.parent.mkdir(parents=True, exist_ok=True)
        copy(path, target)


def validator_errors(dataset):
    """Those of the official validator."""
    command = [Path(sys.executable).with_name("bids-validator-deno"), dataset, "--format", "json"]
    offline = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    report = json.loads(subprocess.run(command, capture_output=True, env=offline).stdout)
    assert report["summary"]["totalFiles"] > 30
    return [issue for issue in report["issues"]["issues"] if issue["severity"] == "error"]


def save(path, data, affine):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(np.asarray(data), affine).to_filename(path)


@dataclass
class Dataset:
    """Patterns are fragments of file names in sub-01/anat."""

    root: Path

    @property
    def anat(self):
        return self.root / "sub-01" / "anat"

    def files(self, pattern="", extension=""):
        found = sorted(self.anat.glob(re.sub(r"\*+", "*", f"*{pattern}*{extension}")))
        assert found, pattern
        return found

    def image(self, pattern="echo-1_flip-2_mt-off"):
        return nib.load(self.files(pattern, ".nii.gz")[0])

    def edit(self, pattern, change=None, drop=(), **fields):
        for path in self.files(pattern, ".json"):
            content = json.loads(path.read_text()) | fields
            content |= change(content) if change else {}
            path.write_text(json.dumps({key: content[key] for key in content if key not in drop}))

    def transform(self, pattern, change):
        """`change` takes an image and returns an image or an array."""
        for path in self.files(pattern, ".nii.gz"):
            image = nib.load(path)
            changed = change(image)
            if isinstance(changed, np.ndarray):
                changed = nib.Nifti1Image(changed.astype(np.float32), image.affine)
            changed.to_filename(path)

    def rename(self, old, new, pattern=None, copy=False):
        for path in self.files(old if pattern is None else pattern):
            (shutil.copy if copy else shutil.move)(
                path, path.with_name(path.name.replace(old, new))
            )

    def remove(self, pattern):
        for path in self.files(pattern):
            path.unlink()

    def add(self, name, shape=None, **sidecar):
        """On the slab's grid, or else of this shape."""
        like = self.image() if shape is None else nib.Nifti1Image(np.ones(shape), np.eye(4))
        save(self.anat / f"sub-01_{name}.nii.gz", like.get_fdata().astype(np.float32), like.affine)
        (self.anat / f"sub-01_{name}.json").write_text(json.dumps(sidecar))

    def clone(self, subject="01", session=None):
        """Copy the images to another subject or session."""
        prefix = f"sub-{subject}" + (f"_ses-{session}" if session else "")
        folder = self.root / prefix.replace("_", "/") / "anat"
        folder.mkdir(parents=True)
        for path in self.anat.iterdir():
            shutil.copy(path, folder / path.name.replace("sub-01", prefix))
        return folder

    def into_sessions(self, *sessions):
        for session in sessions:
            self.clone(session=session)
        shutil.rmtree(self.anat)


def measured_head(shared_data, root):
    """The measured head as BIDS, with an assumed pulse, echo time and B1+."""
    pulse = {"MTPulsePosition": "BEFORE", "MTPulseGap": 0.001, "MTOffsetFrequency": 1200}
    pulse |= {"MTPulseDuration": 0.01, "MTPulseB1RMS": 4.0}
    dataset = Dataset(root)
    dataset.anat.mkdir(parents=True)
    for name, labels, flip, repetition in (
        ("PDw", "flip-1_mt-off", 6, 0.028),
        ("T1w", "flip-2_mt-off", 20, 0.018),
        ("MTw", "flip-1_mt-on", 6, 0.028),
    ):
        stem = dataset.anat / f"sub-01_acq-{name}_{labels}_MTS"
        stem.with_suffix(".nii.gz").symlink_to(shared_data / "head-measured" / f"{name}.nii.gz")
        sidecar = {"FlipAngle": flip, "RepetitionTimeExcitation": repetition, "EchoTime": 0.003}
        sidecar |= {"MTState": name == "MTw"} | (pulse if name == "MTw" else {})
        stem.with_suffix(".json").write_text(json.dumps(sidecar))
    image = dataset.image("PDw")
    save(
        root / "sub-01/fmap/sub-01_TB1map.nii.gz", np.full(image.shape, 100, np.uint8), image.affine
    )
    return dataset


def write_scan(root, anatomy, grid, shares, tissues):
    """Magnitudes of a preset protocol, in which fat beats against water. The noise is fixed."""
    rng, anat = np.random.default_rng(0), root / "sub-01/anat"
    for number, series in enumerate(Protocol.preset(anatomy).series):
        times = np.array(series.echo_times)
        echoes = {
            name: signal(tissues[name], Protocol((series,)), model="extended")
            * np.exp(2j * np.pi * 434 * times * (name == "fat"))
            for name in shares
        }
        for echo, time in enumerate(times):
            image = sum(shares[name] * np.complex64(each[echo]) for name, each in echoes.items())
            image += 0.0013 * rng.standard_normal((*grid.shape, 2), "f4").view("c8")[..., 0]
            state = "on" if series.pulse else "off"
            stem = anat / f"sub-01_echo-{echo + 1}_flip-{number % 3 + 1}_mt-{state}_MPM"
            save(stem.with_suffix(".nii"), np.abs(image), grid.affine)
            sidecar = {"EchoTime": time, "FlipAngle": series.flip_angle, "BodyPart": anatomy}
            stem.with_suffix(".json").write_text(json.dumps(sidecar))
    save(root / "sub-01/fmap/sub-01_TB1map.nii.gz", np.full(grid.shape, 100, "u1"), grid.affine)
