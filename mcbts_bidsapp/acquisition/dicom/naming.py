"""The BIDS names of a scan's images."""

import numpy as np

from ...inputs.settings.protocol_file import ProtocolValues
from ..dataset import gradient_echo_names
from .acquisitions import Acquisition
from .comparison import radians_per_unit
from .findings import Findings, Target
from .plan_file import OPPOSITE
from .trains import Train


def name_gradient_echoes(
    run: list[Acquisition], label: str, protocol: ProtocolValues | None, findings: Findings
) -> None:
    listed = [values["FlipAngle"] for values in protocol.series] if protocol else []
    series = [scan.values for scan in run]
    opposite = [index for index, scan in enumerate(run) if scan.role == OPPOSITE]
    for scan, name in zip(run, gradient_echo_names(series, label, listed, opposite), strict=True):
        findings.entries[scan.main] = {"role": scan.role}
        for part, train in scan.parts.items():
            add_echoes(scan, train, name.format(echo="{}", part=part), findings)


def add_echoes(scan: Acquisition, train: Train, name: str, findings: Findings) -> None:
    """`name` has a place for the echo's number, which counts the magnitude's echoes by time."""
    values, ascending = dict(scan.values), np.sort(scan.times)
    scale = 1.0
    if train.part == "phase":
        radians = radians_per_unit(train.images)
        # BIDS knows no other units, so those that a sidecar states would be lost.
        if radians and str(train.first.fields.get("Units")).lower().startswith(("deg", "mrad")):
            scale = radians
        values["Units"] = "rad" if radians == scale else "arbitrary"
    targets, echoes = [], []
    for image, time in zip(train.images, train.times, strict=True):
        echoes.append(echo := int(np.abs(ascending - time).argmin()))
        own = values | {"EchoTime": float(ascending[echo])}
        targets.append(Target(image, name.format(echo + 1), own, scale, image.part != train.part))
    numbers = f"{min(echoes) + 1}..{max(echoes) + 1}" if len(echoes) > 1 else echoes[0] + 1
    findings.use(train, targets, name.format(numbers))
