import numpy as np
import pytest

from benchmarks.spins import magnitudes, tissue
from mcbts_bidsapp.anatomies import ANATOMIES
from mcbts_bidsapp.estimation.options import SpectrumSettings
from mcbts_bidsapp.estimation.t2 import spin_echo
from mcbts_bidsapp.estimation.t2.echo_train import EchoTrain
from mcbts_bidsapp.estimation.t2.inversion import Inversion
from mcbts_bidsapp.estimation.t2.myelin_limits import protocol_limits
from mcbts_bidsapp.estimation.t2.profile_choice import ProfileChoice
from mcbts_bidsapp.estimation.t2.spin_echo import SpinEchoStatus, clipped_echoes, fit_scan, warn_of
from mcbts_bidsapp.physics.slice_profile import SliceProfile

WHITE = tissue(b1=0.9)
TIMES = 0.01 * np.arange(1, 33)


def fitted(decays, slice_fields=None):
    def smooth(values, weights, _):
        return np.full(len(values), values[weights].mean() if weights.any() else 0)

    inversion = Inversion(EchoTrain(0.01, tuple(range(1, 33))), SpectrumSettings(), True)
    return fit_scan(decays, inversion, slice_fields, [], smooth)


@pytest.mark.parametrize(
    ("times", "field", "anatomy", "cutoff", "reason"),
    [
        (TIMES, 3, "brain", 0.04, None),
        (TIMES, 1.5, "other", 0.06, None),
        (TIMES, 7, "brain", 0.024, None),
        (TIMES, 3, "knee", 0.04, "no myelin"),
        (TIMES[:8], None, "brain", 0.04, "end at 80 ms"),
        (2.5 * TIMES, 3, "brain", 0.04, "first echo, at 25 ms"),
        (TIMES, 7, "brain", 0.04, "--mwf-cutoff 0.024 --t2-range 0.006 1.2"),
        (TIMES, 21, "brain", 0.012, "it must come by 6 ms"),
    ],
)
def test_limits_of_a_protocol(times, field, anatomy, cutoff, reason):
    found = protocol_limits(times, field, ANATOMIES[anatomy], SpectrumSettings(mwf_cutoff=cutoff))
    assert len(found) == bool(reason)
    assert all(reason in each for each in found)


@pytest.mark.parametrize(
    ("decay", "snr", "reason"),
    [
        (WHITE, 100, None),
        (WHITE, 25, "noise scatters it"),
        (tissue(t2=0.045, t2_myelin=0.011), 300, "--mwf-cutoff 0.02"),
    ],
)
def test_limits_that_only_the_data_show(decay, snr, reason):
    fit = fitted(magnitudes(decay, snr, 300))
    assert len(fit.undetermined) == bool(reason)
    assert all(reason in each for each in fit.undetermined)
    assert (np.median(fit.data_share()) < 0.5) == bool(reason)


def test_each_kind_of_bad_voxel_gets_its_status():
    decays = magnitudes(WHITE, 200, 400)
    decays[0] = magnitudes(0.04 * WHITE, 8, 1)[0] / 25
    decays[1, 5] *= 1.2
    decays[2] = magnitudes(tissue(b1=0.4), 200, 1)[0]
    decays[3, 9] = np.nan
    status = fitted(decays).status
    names = [SpinEchoStatus(each).name for each in status[:4]]
    assert names == ["LOW_SIGNAL", "POOR_FIT", "AT_LIMIT", "NO_DATA"]
    assert (status[4:] == SpinEchoStatus.GOOD).all()


@pytest.mark.parametrize("slope", [1, 0.37])
def test_clipped_voxels_have_no_spectrum_but_keep_their_t2(slope):
    whole = np.rint(magnitudes(tissue(0, b1=0.9), 200, 400) * np.linspace(3, 4.5, 400)[:, None])
    fit, over = fitted(slope * np.minimum(whole, 4095)), (whole >= 4095).any(axis=1)
    np.testing.assert_array_equal(fit.status == SpinEchoStatus.CLIPPED, over)
    np.testing.assert_array_equal(np.isnan(fit.spectra.mwf), over)
    assert fit.spectra.t2_single[over].mean() == pytest.approx(0.075, rel=0.01)


def test_one_voxel_at_the_end_of_an_integer_type_is_clipped():
    decays = np.rint(magnitudes(WHITE, 200, 100))
    decays[7, 1] = 32767
    assert np.argwhere(clipped_echoes(decays)).tolist() == [[7, 1]]


@pytest.mark.parametrize(
    "decays",
    [
        np.rint(magnitudes(WHITE, 200, 5000) / 20),
        np.repeat([WHITE, 0.7 * WHITE, 0.5 * WHITE], [500, 3, 3], axis=0),
        magnitudes(WHITE, 200, 100) * (TIMES < 0.3),
    ],
    ids=["coarse integers", "no noise", "blank echoes"],
)
def test_a_common_highest_value_alone_is_no_clipping(decays):
    assert not clipped_echoes(decays).any()


def test_an_assumed_profile_gives_way_to_one_that_fits_better():
    fit = fitted(magnitudes(tissue(b1=0.9, slice_ratio=3), 300, 100), {})
    assert fit.choice.profile.slice_ratio == 3
    assert fit.choice.error("mwf") > 0.01
    assert fit.spectra.mwf.mean() == pytest.approx(0.12, abs=0.015)


def test_a_given_profile_is_kept_but_doubted_if_it_does_not_fit(caplog):
    given = {"ExcitationProfile": (90.0,), "RefocusingProfile": (180.0,)}
    fit = fitted(magnitudes(tissue(slice_ratio=1.2), 300, 100), given)
    warn_of(fit)
    assert fit.choice.profile.refocusing == (180,)
    assert "fits the spin echoes clearly worse" in caplog.text


def test_known_pulses_are_not_called_assumed_unless_small_tips_fit_better():
    given = SliceProfile().fields
    del given["SliceSimulation"]
    small_tip = EchoTrain(0.01, tuple(range(1, 33)), SliceProfile(simulation="SMALL_TIP"))
    decay = np.array([0.12, 0.88]) @ small_tip.decays(np.array([0.018, 0.075]))[200]
    fit = fitted(magnitudes(decay, 200, 100), given)
    assert fit.choice.assumed == ("SliceSimulation",)
    assert fit.spectra.mwf.mean() == pytest.approx(0.12, abs=0.015)


def test_a_residual_too_small_to_matter_is_no_poor_fit():
    decays = magnitudes(WHITE, 5000, 50)
    decays[0, 5] *= 1.01
    assert (fitted(decays).status == SpinEchoStatus.GOOD).all()


def test_a_scan_that_is_mostly_clipped_gives_no_mwf_and_no_t2_from_a_few_echoes():
    decays = magnitudes(WHITE, 200, 100) * np.linspace(4, 9, 100)[:, None]
    decays[0, :29] = 1e4
    fit = fitted(np.minimum(decays, 4095))
    assert fit.undetermined == ("most voxels have a clipped echo",)
    assert np.isnan(fit.spectra.t2_single).nonzero()[0].tolist() == [0]


@pytest.mark.parametrize(
    ("decays", "told"),
    [
        (magnitudes(WHITE, 200, 20), None),
        (magnitudes(WHITE, 200, 20) * (np.arange(20) > 2)[:, None], "have no usable decay"),
        (magnitudes(tissue(b1=0.4), 200, 20), "need a refocusing angle below"),
        (magnitudes(WHITE, 200, 20)[:, np.argsort(np.arange(1, 33).astype(str))], "residual"),
    ],
    ids=["sound", "blank voxels", "weak pulses", "echoes sorted as text"],
)
def test_a_faulty_scan_is_warned_of(caplog, decays, told):
    warn_of(fitted(decays))
    assert told in caplog.text if told else not caplog.text


@pytest.mark.parametrize(
    ("assumed", "shift", "is_lost"),
    [
        ("RefocusingSliceRatio", 0.02, False),
        ("RefocusingSliceRatio", 0.04, True),
        ("SlicePulseWindow", 0.04, False),
        ("SlicePulseWindow", 0.08, True),
    ],
)
def test_mwf_that_hangs_on_an_assumed_profile_counts_for_less(monkeypatch, assumed, shift, is_lost):
    uniform = SliceProfile.from_fields({"ExcitationProfile": [90], "RefocusingProfile": [180]})
    choice = ProfileChoice(uniform, (assumed,), {"mwf": np.array([0, shift])}, None)
    monkeypatch.setattr(spin_echo, "choose_profile", lambda *_: choice)
    fit = fitted(magnitudes(WHITE, 200, 20), {})
    assert bool(fit.undetermined) == is_lost
    expected = 0 if is_lost else 0.08**2 / (0.08**2 + shift**2 + fit.mwf_sd**2)
    assert np.median(fit.data_share()) == pytest.approx(expected, abs=0.01)
