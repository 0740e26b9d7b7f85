"""Plays a Pulseq 1.5 file from its text, with neither pypulseq nor any of the package."""

import re
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np

GAMMA = 42.576  # Hz/µT, as Pulseq has it


@dataclass
class Rf:
    start: float
    step: float
    hertz: np.ndarray
    offset: float
    phase: float

    @property
    def duration(self):
        return self.step * len(self.hertz)


@dataclass
class Adc:
    times: np.ndarray  # of the first sample, the middle one and the last
    k: np.ndarray  # (3 times, 3 axes), in cycles per metre since the file's start
    samples: int
    phase: float
    labels: dict


@dataclass
class Tr:
    """From one excitation to the next."""

    excitation: Rf
    k: np.ndarray
    pulses: list = field(default_factory=list)  # each with its k
    adcs: list = field(default_factory=list)

    @property
    def time(self):
        return self.excitation.start + self.excitation.duration / 2


def sections(text):
    text = re.sub(r"^#.*\n", "", text, flags=re.M)
    parts = re.split(r"^(\[\w+\]|extension LABELSET) *\d*$", text, flags=re.M)
    return {
        name.strip("[]"): [line.split() for line in body.splitlines() if line.strip()]
        for name, body in zip(parts[1::2], parts[2::2], strict=True)
    }


def shapes(rows):
    """Each is stored whole, or as run lengths of its derivative."""
    found, starts = {}, [n for n, row in enumerate(rows) if row[0] == "shape_id"]
    for start, end in pairwise([*starts, len(rows)]):
        stored, steps = [float(row[0]) for row in rows[start + 2 : end]], []
        values, at = np.array(stored), 0
        if len(stored) < int(rows[start + 1][1]):
            while at < len(stored):
                is_run = stored[at + 1 : at + 2] == [stored[at]]
                steps += [stored[at]] * (2 + int(stored[at + 2]) if is_run else 1)
                at += 3 if is_run else 1
            values = np.cumsum(steps)
        found[int(rows[start][1])] = values
    return found


class Playback:
    """Times are in seconds. `overhead` is what the interpreter adds before each TRID."""

    def __init__(self, parts, overhead=0.0):
        self.definitions = {row[0]: row[1:] for row in parts["DEFINITIONS"]}
        self.rasters = [
            float(self.definitions[f"{name}RasterTime"][0])
            for name in ("Gradient", "Radiofrequency", "Adc")
        ]
        self.traps, rfs, self.adcs, lists = (
            {int(row[0]): [float(x) for x in row[1:11]] for row in parts[name]}
            for name in ("TRAP", "RF", "ADC", "EXTENSIONS")
        )
        settings = {int(row[0]): (row[2], int(row[1])) for row in parts["extension LABELSET"]}
        waves, block_raster = (
            shapes(parts["SHAPES"]),
            float(self.definitions["BlockDurationRaster"][0]),
        )
        self.trs, self.noise, self.segments, self.overlaps = [], [], [], 0
        now, k, labels = 0.0, np.zeros(3), {}
        for _, length, rf, *gradients, adc, link in np.array(parts["BLOCKS"], int).tolist():
            while link:
                _, setting, link = map(int, lists[link])
                labels.update([settings[setting]])
                if settings[setting][0] == "TRID":
                    self.segments.append((labels["TRID"], []))
                    now += overhead
            if self.segments:
                self.segments[-1][1].append((length, *map(bool, (rf, *gradients, adc))))
            ends = [sum(self.traps[each][1:]) / 1e6 for each in gradients if each]
            if rf:
                height, magnitude, angle, timing, _, delay, _, _, offset, phase = rfs[rf]
                assert not timing
                assert not waves[angle].any()
                pulse = Rf(
                    now + delay / 1e6, self.rasters[1], height * waves[magnitude], offset, phase
                )
                self.overlaps += any(gradients) or delay < 100
                ends.append(delay / 1e6 + pulse.duration + 30e-6)
                if offset:
                    self.trs[-1].pulses.append((pulse, k))
                else:
                    self.trs.append(Tr(pulse, k))
            if adc:
                samples, dwell, delay, _, _, _, phase, _ = self.adcs[adc]
                at = delay / 1e6 + (np.array([0, samples / 2, samples - 1]) + 0.5) * dwell / 1e9
                moved = np.transpose([self._area(each, at) for each in gradients])
                event = Adc(now + at, k + moved, int(samples), phase, dict(labels))
                (self.trs[-1].adcs if self.trs else self.noise).append(event)
                ends.append(delay / 1e6 + samples * dwell / 1e9 + 10e-6)
            self.overlaps += max(ends, default=0) > length * block_raster + 1e-9
            k = k + [self._whole_area(each) for each in gradients]
            now += length * block_raster
        self.duration = now

    def _whole_area(self, number):
        height, rise, flat, fall, _ = self.traps.get(number, [0] * 5)
        return height * (rise / 2 + flat + fall / 2) / 1e6

    def _area(self, number, times):
        """Up to times on the flat top. NaN on a ramp."""
        if not number:
            return 0 * times
        height, rise, flat, _, delay = self.traps[number]
        since = times - (delay + rise) / 1e6
        return np.where((since >= 0) & (since <= flat / 1e6), height * (rise / 2e6 + since), np.nan)


def faults(played, series, encoding, lines, limits=(40, 150)):
    """The names of the checks that a file fails. `lines` are steps from the centre of k-space."""
    trs, fov, (nx, ny, nz) = played.trs, np.array(encoding.fov), encoding.matrix
    acquired, pulse = [tr for tr in trs if tr.adcs], series.pulse
    echoes = len(series.echo_times)
    if any(len(tr.adcs) != echoes + 1 for tr in acquired) or len(acquired) != len(lines):
        return {"count"}

    def near(values, expected, tolerance):
        return bool(np.all(np.abs(np.subtract(values, expected)) <= tolerance))

    def same_angles(first, second):
        return near(np.exp(1j * np.subtract(first, second)), 1, 1e-4)

    def labelled(name):
        return np.array([[adc.labels.get(name, 0) for adc in tr.adcs] for tr in acquired])

    k = (
        np.array([[adc.k - tr.k for adc in tr.adcs] for tr in acquired]) * fov
    )  # TR, ADC, time, axis
    times = np.array([[adc.times[1] - tr.time for adc in tr.adcs] for tr in acquired])
    phases = np.array([tr.excitation.phase for tr in trs])
    moments = np.diff([tr.k for tr in trs], axis=0) / (1e3 * GAMMA)
    traps = np.array(list(played.traps.values()))
    dwells = np.array([adc[1] for adc in played.adcs.values()]) / 1e9
    checks = {
        "flip": near(
            [360 * t.excitation.hertz.sum() * t.excitation.step for t in trs],
            series.flip_angle,
            1e-3,
        ),
        "excitation": near(trs[0].excitation.duration, series.excitation_duration, 1e-9),
        "TR": near(np.diff([tr.time for tr in trs]), series.repetition_time, 1e-8),
        "TE": near(times[:, :-1], series.echo_times, 0.51e-6),
        "RF spoiling": same_angles(np.diff(phases, 2), np.radians(series.spoiling_increment)),
        "ADC phase": all(same_angles([a.phase for a in t.adcs], t.excitation.phase) for t in trs),
        "moment": near(moments, moments[0], 1e-6)
        and near(np.linalg.norm(moments[0]) / series.spoiling_moment, 1, 2e-4),
        "gradient": np.abs(traps[:, 0]).max() <= 1e3 * GAMMA * limits[0],
        "slew": (1e3 * np.abs(traps[:, :1]) / traps[:, [1, 3]]).max() <= 1e3 * GAMMA * limits[1],
        "raster": near((np.round(1e-6 * traps[:, 1:] / played.rasters[0], 6)) % 1, 0, 0)
        and near(np.round(dwells / played.rasters[2], 6) % 1, 0, 0),
        "overlap": not played.overlaps,
        "readout": near(k[..., 0], [-nx / 2, 0, nx / 2 - 0.5], 0.02),
        "lines": near(k[:, :-1, :, 1:], np.array(lines)[:, None, None], 1e-3),
        "navigator": near(k[:, -1, :, 1:], 0, 1e-3)
        and near(labelled("NAV"), [0] * echoes + [1], 0),
        "labels": near(labelled("ECO"), range(echoes + 1), 0)
        and near(labelled("NOISE"), 0, 0)
        and near(
            np.dstack([labelled("LIN") - ny // 2, labelled("PAR") - nz // 2]),
            np.array(lines)[:, None],
            0,
        ),
        "noise": len(played.noise) >= 32
        and all(a.labels["NOISE"] and a.samples == 2 * nx and not a.k.any() for a in played.noise),
        "dummies": all(tr.adcs for tr in trs[-len(lines) :]) and len(trs) >= len(lines) + 50,
        "pulse": all(len(tr.pulses) == bool(pulse) for tr in trs),
    }
    if pulse and checks["pulse"]:
        (rf, at), first = trs[0].pulses[0], acquired[0]
        shape = [rf.offset, 1e3 * rf.duration, np.sqrt(np.mean(rf.hertz**2)), rf.hertz.max()]
        wanted = [pulse.offset, 1e3 * pulse.duration, GAMMA * pulse.b1_rms, GAMMA * pulse.b1_peak]
        checks["pulse"] = near(np.divide(shape, wanted), 1, 3e-4) and all(
            same_angles(tr.pulses[0][0].phase, tr.excitation.phase) for tr in trs
        )
        if pulse.is_before:
            gap, later = trs[1].excitation.start - rf.start - rf.duration, trs[1].k
            checks["position"] = near(gap, pulse.gap, 1e-8)
        else:
            later, at = first.k, first.pulses[0][1]
            checks["position"] = first.pulses[0][0].start + rf.duration < first.adcs[0].times[0]
        checks["crusher"] = abs(at[2] - later[2]) * fov[2] > nz  # past the edge, from any partition
    return {name for name, holds in checks.items() if not holds}
