"""Writing a simulated study as a BIDS dataset."""

import logging
from dataclasses import replace
from pathlib import Path

import numpy as np

from ... import __version__
from ...errors import CannotCreateError, UsageError
from ...formats.atomic import write_json, write_text
from ...inputs.scans import Entities
from ...outputs.derivatives.folder import BIDS_VERSION, make_folder
from ...physics.bloch import water_alone
from ...physics.tissue import Tissue
from .anatomy import Material
from .brain import brain_anatomy
from .knee import knee_anatomy
from .scene import Physics
from .settings import PhantomSettings
from .subject import Subject
from .visit import Visit, centred_grid

__all__ = ["PhantomSettings", "centred_grid", "draw_subject", "write_phantom"]

log = logging.getLogger(__name__)


def write_phantom(root: Path, settings: PhantomSettings) -> None:
    if root.exists() and (not root.is_dir() or any(root.iterdir())):
        raise CannotCreateError(f"{root}: is not an empty folder. Name a new one.")
    try:
        subjects = [draw_subject(settings, number + 1) for number in range(settings.subjects)]
    except ValueError as error:
        raise UsageError(f"That tissue cannot be: {error}.") from error
    make_folder(root)
    _describe(root, settings)
    rows = ["participant_id\tgroup"]
    for number, subject in enumerate(subjects, start=1):
        label = f"{number:02d}"
        log.info("Simulating sub-%s", label)
        rows.append(f"sub-{label}\t{'a' if number % 2 else 'b'}")
        physics = Physics(subject, settings.scanned_protocol, settings.effects)
        for session in range(1, settings.sessions + 1):
            entities = Entities(label, str(session) if settings.sessions > 1 else None)
            Visit(root, entities, physics, settings, (settings.seed, number, session)).scan()
    write_text(root / "participants.tsv", "\n".join(rows) + "\n")


def draw_subject(settings: PhantomSettings, number: int) -> Subject:
    anatomy = (
        knee_anatomy()
        if settings.anatomy == "knee"
        else brain_anatomy(settings.lesions, settings.atrophy, settings.ventricles, settings.skull)
    )
    materials = {
        name: replace(material, tissue=_tissue(name, material, settings))
        for name, material in anatomy.materials.items()
    }
    effect = 0.0 if number % 2 else settings.group_effect
    rng = np.random.default_rng([settings.seed, number])
    anatomy = replace(anatomy, materials=materials)
    return Subject.draw(anatomy, settings.tilt, settings.warp, effect, rng)


def _tissue(name: str, material: Material, settings: PhantomSettings) -> Tissue:
    if name == "fluid" and "fluid" in settings.effects:
        return water_alone(material.tissue)
    if material.label == 1:  # not under study
        return material.tissue
    tissue = replace(material.tissue, **settings.tissue_values)
    factors = settings.tissue_factors.items()
    return replace(tissue, **{each: getattr(tissue, each) * factor for each, factor in factors})


def _describe(root: Path, settings: PhantomSettings) -> None:
    name = f"SIMULATED MC BTS {settings.anatomy} study"
    common = {
        "BIDSVersion": BIDS_VERSION,
        "GeneratedBy": [{"Name": "mcbts-tools phantom", "Version": __version__}],
    }
    write_json(root / "dataset_description.json", {"Name": name, "DatasetType": "raw"} | common)
    derived = {"truth": "true maps"} | (
        {"cartilage": "cartilage labels"} if settings.anatomy == "knee" else {}
    )
    for folder, content in derived.items():
        write_json(
            root / "derivatives" / folder / "dataset_description.json",
            {"Name": f"{name}: {content}", "DatasetType": "derivative"} | common,
        )
    ignored = "*_fractionmap.*\n" + ("" if settings.is_ideal else "*_shiftmap.*\n*_fieldmap.*\n")
    write_text(root / "derivatives" / "truth" / ".bidsignore", ignored)
    write_json(
        root / "participants.json", {"group": {"Description": "Subjects alternate between a and b"}}
    )
    credit = (
        "\nThe anatomy derives from the ICBM 2009a nonlinear symmetric template (Fonov et al.\n"
        "2009, 2011), copyright 1993-2009 Louis Collins, McConnell Brain Imaging Centre,\n"
        "Montreal Neurological Institute, McGill University, as bundled with nilearn.\n"
    )
    effects = (
        f"Its effects are: {', '.join(sorted(settings.effects))}.\n" if settings.effects else ""
    )
    write_text(
        root / "README",
        f"{name}\n\nNo person was scanned: `mcbts-tools phantom` computed every image, with noise\n"
        f"of SD {settings.noise:g} M0, motion of {settings.motion:g} mm and degrees, and seed "
        f"{settings.seed}.\nderivatives/truth holds the true maps, and sourcedata the true "
        "motion.\n" + effects + (credit if settings.anatomy == "brain" else ""),
    )
