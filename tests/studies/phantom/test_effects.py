"""Each of the phantom's effects, against what physics says it must do."""

import json
from dataclasses import replace

import nibabel as nib
import numpy as np
import pytest

from mcbts_bidsapp import Protocol, Pulse, Series, signal
from mcbts_bidsapp.cli.commands.phantom import phantom_settings
from mcbts_bidsapp.cli.tools import build_parser
from mcbts_bidsapp.imaging.volume import Grid
from mcbts_bidsapp.physics.bloch import Simulator, Surroundings, water_alone
from mcbts_bidsapp.studies.phantom.brain import brain_anatomy
from mcbts_bidsapp.studies.phantom.dataset import PhantomSettings, draw_subject, write_phantom
from mcbts_bidsapp.studies.phantom.scanner import (
    LineErrors,
    averaged,
    breathing_pattern,
    breathing_trace,
    filtered,
    truncated,
)
from mcbts_bidsapp.studies.phantom.settings import EFFECTS
from mcbts_bidsapp.studies.phantom.signals import BlochPolynomial, rapid_phase
from tests.helpers import mcbts_tools

PULSE = Pulse(4000, 0.008, 5.93, 7.3)
SHORT = Protocol(
    (
        Series(7, 0.042, (0.003, 0.004, 0.02)),
        Series(40, 0.042, (0.003,)),
        Series(18, 0.042, (0.0115,), PULSE),
    )
)
KNEE = PhantomSettings("knee", SHORT, resolution=(2.0, 2.0, 6.0), noise=0.0, phase="all")
HEAD = replace(KNEE, anatomy="brain", resolution=(4.0,), matrix=(50, 44, 2), spin_echo=False)
FIRST, SECOND, LATE = (f"bts_echo-{echo}_flip-1_mt-off" for echo in (1, 2, 3))


class Scan:
    def __init__(self, root):
        self.root = root

    def read(self, ending):
        (path,) = self.root.rglob(f"*{ending}.nii.gz")
        return nib.load(path).get_fdata()

    def __getitem__(self, name):
        phase = np.pi / 4096 * self.read(f"{name}_part-phase_MPM")
        return self.read(f"{name}_part-mag_MPM") * np.exp(1j * phase)

    def frequency(self, late=SECOND, interval=0.001):
        return np.angle(self[FIRST] * self[late].conj()) / (2 * np.pi * interval)

    @property
    def labels(self):
        return self.read("tissue_dseg")


@pytest.fixture
def scan(tmp_path_factory):
    def write(settings, *effects, **changes):
        root = tmp_path_factory.mktemp("phantom")
        write_phantom(root, replace(settings, effects=frozenset(effects), **changes))
        return Scan(root)

    return write


def interpolated(material, shift, protocol, effects, b1, across, field, has_axons=False):
    material = replace(material, fast_shift=shift, has_axons=has_axons)
    response = BlochPolynomial.of("white", material, protocol, frozenset(effects))
    terms = response.terms(*np.array([[b1], [across], [field]]))[:, 0]
    return np.concatenate(
        [
            response.coefficients[series] @ terms * np.exp(1j * rapid_phase(series, b1, field))
            for series in protocol.series
        ]
    )


def test_interpolated_signals_match_the_simulator_between_the_nodes():
    white = brain_anatomy().materials["white"]
    protocol = PhantomSettings(protocol=SHORT, effects=frozenset(EFFECTS)).scanned_protocol
    simulator = Simulator(
        replace(white.tissue, fast_shift=13 * 0.27),
        0.77,
        surroundings=Surroundings(t2_slow=white.t2_slow, off_resonance=8, line_centre=-300),
    )
    found = interpolated(white, 13.0, protocol, EFFECTS, 0.77, 0.27, 8.0)
    np.testing.assert_allclose(found, simulator.complex_signal(protocol), rtol=1.5e-3)


def test_without_finite_pulses_the_signals_are_the_papers():
    white = brain_anatomy().materials["white"]
    ideal, finite = (
        np.abs(interpolated(white, 0.0, SHORT, effects, 1.07, 0, 0))
        / signal(white.tissue, SHORT, 1.07)
        for effects in ((), ("finite-pulses",))
    )
    np.testing.assert_allclose(ideal, 1, atol=5e-4)
    assert np.abs(finite - 1).max() > 2e-3


def test_truncation_overshoots_an_edge_as_gibbs_found_and_averaging_does_not():
    fine = np.zeros((512, 2, 2), np.complex64)
    fine[132:388] = 1  # voxels are 8 long, and the edges lie at their centres
    assert truncated(fine, (64, 1, 1)).real.max() == pytest.approx(1.0895, abs=0.002)
    assert truncated(fine, (64, 1, 1))[16].real == pytest.approx(0.5, abs=0.002)
    assert averaged(fine, (64, 1, 1)).real.ravel()[15:19].tolist() == [0, 0.5, 1, 1]


@pytest.mark.parametrize(
    ("name", "kept"), [("hamming", 0.3974**3), ("tukey", 0.6875**3), ("zero-fill", 0.7**2)]
)
def test_a_scanners_filter_keeps_the_mean_and_its_share_of_the_noise(name, kept):
    image = filtered(5 + np.random.default_rng(0).standard_normal((50, 50, 50)), name)
    assert image.real.mean() == pytest.approx(5, abs=0.01)
    assert image.var() == pytest.approx(kept, rel=0.04)


@pytest.mark.parametrize("sign", [1, -1])
def test_the_phase_follows_the_true_field_fat_and_the_pulse(scan, sign):
    knee = scan(KNEE, "field", "fat", phase_sign=sign)
    cartilage, field = knee.labels > 1, knee.read("mcbts_fieldmap")
    beside = sign * knee.frequency() - field
    assert np.ptp(field[cartilage]) > 5
    assert np.median(np.abs(beside[cartilage])) < 0.5
    fat = (np.abs(knee.read("slow_T1map") - 0.38) < 0.04) & (knee.read("gradient_fieldmap") < 1)
    assert np.median(beside[fat]) == pytest.approx(-434, abs=3)

    pair = knee["bts_echo-1_flip-2_mt-on"] * knee["btsneg_echo-1_flip-2_mt-on"].conj()
    shift = (sign * np.angle(pair) + 2 * np.pi * 1.5 * 0.0115) / 2
    b1 = np.sqrt(shift[cartilage] / PULSE.bloch_siegert_phase)
    np.testing.assert_allclose(100 * b1, knee.read("TB1map")[cartilage], rtol=0.005)


def test_a_steep_field_costs_the_signal_that_its_true_gradient_says(scan):
    flat, steep = scan(HEAD, "asymmetry"), scan(HEAD, "asymmetry", "field")
    gradient = steep.read("gradient_fieldmap")
    where = (steep.labels > 1) & (gradient > 2) & (gradient < 6)
    kept = np.abs(steep[LATE][where] / flat[LATE][where])
    assert where.sum() > 5
    # Two points a voxel, 2 mm apart.
    np.testing.assert_allclose(kept, np.cos(np.pi * gradient[where] * 2 * 0.02), atol=0.02)


def test_the_true_maps_leave_fluid_out_and_the_shift_bends_the_phase(scan):
    plain, real = scan(HEAD, "asymmetry"), scan(HEAD, "asymmetry", "fluid", "shift")
    fluid, brain = real.read("csf_fractionmap"), real.read("target_mask") > 0
    mixed = brain & (fluid > 20) & (fluid < 50) & (plain.read("csf_fractionmap") > 20)
    grey = np.median(real.read("restricted_fractionmap")[real.labels == 2])
    assert np.median(real.read("restricted_fractionmap")[mixed]) == pytest.approx(grey, rel=0.03)
    assert np.median(plain.read("restricted_fractionmap")[mixed]) < 0.8 * grey
    assert fluid[brain].mean() > plain.read("csf_fractionmap")[brain].mean() + 2

    white = (real.labels == 3) & (plain.labels == 3)
    shift = real.read("shiftmap")[white]
    lag = np.angle(plain[SECOND][white] / real[SECOND][white])
    assert shift.min() < 5
    assert 9 < shift.max() <= 13
    # The fast pool has about a tenth of the signal.
    assert np.polyfit(2 * np.pi * shift * 0.004, lag, 1)[0] == pytest.approx(0.1, abs=0.03)


def test_phase_errors_have_the_size_asked_and_series_drift(scan):
    clean, wrong = scan(KNEE, "fat"), scan(KNEE, "fat", "phase-error", phase_error=0.05)
    body = np.abs(clean[FIRST]) > 0
    first, second = (np.angle(wrong[name] * clean[name].conj()) for name in (FIRST, SECOND))
    assert np.sqrt(np.mean(first[body] ** 2)) == pytest.approx(0.05, rel=0.02)
    assert np.median(np.abs(np.diff(first, axis=0))[body[1:]]) < 0.005
    assert np.abs(first - second)[body].mean() > 0.01

    drift = (scan(KNEE, "fat", "drift").frequency(LATE, 0.017) - clean.frequency(LATE, 0.017))[
        clean.labels > 1
    ]
    assert drift.std() < 0.03 < 0.1 < abs(drift.mean()) < 5


@pytest.mark.parametrize("effects", [(), ("uneven-noise", "drift", "phase-error")])
def test_a_noise_seed_changes_the_noise_alone(scan, effects):
    one, other = (scan(KNEE, *effects, noise=2e-4, motion=2, noise_seed=seed) for seed in (None, 1))
    name = "bts_echo-1_flip-2_mt-on"  # a series that moves
    noise = (one[name] - other[name]).real / np.sqrt(2)
    middle, edge = noise[22:34, 18:30].std(), noise[5:12, 10:38].std()
    assert middle == pytest.approx(2.5 * (1.37 if effects else 1), rel=0.1)
    assert edge == pytest.approx(2.5 * (1.13 if effects else 1), rel=0.1)


def test_an_ordinary_protocol_has_a_transmit_map_and_no_pair(scan):
    pulsed = Series(6, 0.025, (0.003,), Pulse(2000, 0.004, 3.0, position="BEFORE"))
    protocol = Protocol((replace(pulsed, pulse=None), Series(21, 0.025, (0.003,)), pulsed))
    knee = scan(KNEE, protocol=protocol, phase=None)
    assert len(list(knee.root.glob("sub-01/anat/*.nii.gz"))) == 3
    sidecar = json.loads(next(knee.root.rglob("*mt-on*.json")).read_text())
    assert (sidecar["MTPulsePosition"], sidecar["MTPulseShape"]) == ("BEFORE", "GAUSSIAN")
    np.testing.assert_allclose(knee.read("01_TB1map"), knee.read("siegert_TB1map"), rtol=1e-3)


def test_ghosts_are_those_of_reading_each_line_from_its_own_object():
    rng, grid, te = np.random.default_rng(0), Grid((6, 4, 5), np.diag([2.0, 3, 4, 1])), 0.02
    image, pattern = rng.standard_normal(grid.shape) + 0j, rng.uniform(0.5, 3, grid.shape)
    lines = LineErrors.draw(grid, 0.3, breathing=2.0, fidgeting=1.0, rng=rng)
    places = np.moveaxis(np.indices(grid.shape), 0, -1) * grid.voxel_size
    spectrum = np.zeros(grid.shape, complex)
    for i, j, k in np.ndindex(grid.shape):
        wave = [
            np.fft.fftfreq(*axis)[n]
            for n, *axis in zip((i, j, k), grid.shape, (2, 3, 4), strict=True)
        ]
        turns = (places + lines.shifts[:, i, 0, k]) @ wave + lines.field[i, 0, k] * pattern * te
        spectrum[i, j, k] = np.sum(image * np.exp(-2j * np.pi * turns))
    found = lines.ghosted(image, grid, pattern, te)
    assert np.abs(found - image).max() > 0.5
    np.testing.assert_allclose(found, np.fft.ifftn(spectrum), atol=3e-4)


def test_breathing_scatters_the_share_of_the_signal_that_parseval_says():
    rng, grid = np.random.default_rng(0), Grid((100, 2, 80), np.eye(4))
    image, lines = rng.standard_normal(grid.shape), LineErrors.draw(grid, 0.042, 0.4, 0, rng)
    ghost = lines.ghosted(image, grid, np.ones(grid.shape), 0.02) - image
    assert ghost.std() == pytest.approx(2 * np.pi * 0.4 * 0.02 / np.sqrt(2), rel=0.12)


def test_breaths_are_irregular_and_their_field_doubles_at_the_base():
    trace = breathing_trace(0.04 * np.arange(30_000), np.random.default_rng(0))
    starts = np.flatnonzero((trace[:-1] < 0) & (trace[1:] >= 0))
    lengths, depths = 0.04 * np.diff(starts), np.maximum.reduceat(trace, starts)[:-1]
    assert (np.median(lengths), np.median(depths)) == pytest.approx((4, 1), rel=0.06)
    assert (lengths.std() / 4, depths.std()) == pytest.approx((0.2, 0.25), rel=0.2)
    column = Grid((1, 1, 2), np.diag([1, 1, -60, 1]))
    assert breathing_pattern(column, (0, 0, 0)).ravel() == pytest.approx((1, 2), rel=0.02)


def test_fidgeting_goes_as_far_as_asked():
    grid, rng = Grid((10, 1, 10), np.eye(4)), np.random.default_rng(0)
    walks = np.array([LineErrors.draw(grid, 0.04, 0, 0.4, rng).shifts for _ in range(200)])
    assert (walks[:, :, 4, 0, 4] - walks[:, :, 5, 0, 5]).std() == pytest.approx(0.4, rel=0.1)
    assert not walks[:, :, 0, 0, 0].any()


def test_ghosts_grow_with_echo_time_and_are_new_in_each_series_and_seed(scan):
    still = scan(KNEE, scanner_filter="tukey")
    one, other = (
        scan(KNEE, scanner_filter="tukey", breathing=0.4, breathing_seed=n) for n in (0, 1)
    )

    def ghost(breathing, name):
        return (breathing[name] - still[name]) / np.linalg.norm(still[name])

    early, late = (np.linalg.norm(ghost(one, name)) for name in (SECOND, LATE))
    assert late / early == pytest.approx(5, rel=0.15)
    assert np.linalg.norm(ghost(one, LATE) - ghost(other, LATE)) > 0.3 * late
    pair = [
        np.angle(np.vdot(still[name], one[name]))
        for name in ("bts_echo-1_flip-2_mt-on", "btsneg_echo-1_flip-2_mt-on")
    ]
    assert np.ptp(pair) > 0.005


def test_a_bipolar_readout_changes_even_echoes_alone(scan):
    plain, bipolar = scan(KNEE, "fat"), scan(KNEE, "fat", bipolar=1.0)
    np.testing.assert_array_equal(bipolar[LATE], plain[LATE])
    profile = np.sum(bipolar[SECOND] * plain[SECOND].conj(), (0, 2))
    along = np.linspace(-1, 1, len(profile))
    assert np.polyfit(along, np.angle(profile), 2) == pytest.approx((0.3, 1, 0.1), abs=0.002)
    assert np.abs(bipolar[SECOND]).sum() / np.abs(plain[SECOND]).sum() == pytest.approx(0.98, 1e-3)


def test_iron_adds_its_rate_to_the_labelled_nuclei_and_nowhere_else(scan):
    slab = replace(HEAD, resolution=(3.0, 3.0, 2.0), matrix=(24, 16, 30), tilt=0, warp=0)
    free, loaded = scan(slab, iron=0.0), scan(slab, iron=1.0)
    added = np.log(np.abs(free[LATE] / loaded[LATE])) / 0.02
    for label, rate in ((3, 0), (5, 12), (6, 26)):
        assert np.median(added[loaded.labels == label]) == pytest.approx(rate, abs=0.5)
        true = loaded.read("iron_R2starmap")[loaded.labels == label]
        assert np.median(true) == pytest.approx(rate, abs=0.5)


def test_two_slow_pools_are_the_sum_of_two_tissues():
    white = brain_anatomy().materials["white"]
    slow = replace(
        white, tissue=replace(water_alone(white.tissue), t2star_slow=2 / (1 / 0.064 + 1 / 0.048))
    )
    found = interpolated(slow, 0.0, SHORT, ("finite-pulses",), 0.9, 1.0, 0.0, has_axons=True)
    halves = (
        Simulator(
            replace(slow.tissue, t2star_slow=t2star),
            0.9,
            surroundings=Surroundings(off_resonance=hertz),
        ).complex_signal(SHORT)
        for t2star, hertz in ((0.064, -1.5), (0.048, 1.5))
    )
    np.testing.assert_allclose(found, sum(halves) / 2, rtol=2e-4)


def settings_of(*options):
    return phantom_settings(build_parser().parse_args(["phantom", "out", *options]), None)


def test_the_switches():
    assert settings_of() == PhantomSettings()
    assert settings_of("--effects", "all", "--without", "fat").effects == set(EFFECTS) - {"fat"}
    weak = settings_of("--spoiling", "50", "0.1", "--phase-error", "0.01")
    assert (weak.effects, weak.phase_error) == ({"spoiling", "phase-error"}, 0.01)
    assert {series.spoiling_increment for series in weak.scanned_protocol.series} == {50}


def test_a_living_head_is_asked_for_apart_from_the_effects(tmp_path):
    assert settings_of("--effects", "all") == PhantomSettings(effects=frozenset(EFFECTS))
    living = settings_of("--breathing", "--iron", "0", "--bipolar", "2", "--two-slow-pools")
    assert living == PhantomSettings(breathing=0.4, iron=0, bipolar=2, two_slow_pools=True)
    assert mcbts_tools("phantom", tmp_path / "new", "--anatomy", "knee", "--iron") == 64


def test_tissue_can_be_set_and_scaled():
    changed = settings_of("--set-tissue", "t1_fast=0.45", "--scale-tissue", "k_slow_fast=0.25")
    usual, other = (draw_subject(each, 1).anatomy.materials for each in (settings_of(), changed))
    assert other["white"].tissue.t1_fast == 0.45
    assert other["grey"].tissue.k_slow_fast == pytest.approx(usual["grey"].tissue.k_slow_fast / 4)
    assert other["muscle"] == usual["muscle"]


def test_impossible_tissue_is_refused_before_anything_is_written(tmp_path):
    assert mcbts_tools("phantom", tmp_path / "new", "--set-tissue", "f_fast=0.95") == 64
    assert not (tmp_path / "new").exists()
