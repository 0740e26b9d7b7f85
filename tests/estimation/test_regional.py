import numpy as np

from mcbts_bidsapp.estimation.regional import Measured, region_warnings

REGIONS = {"genu": np.arange(10), "cortex": np.arange(10, 20), "Left-Ventricle": np.arange(20, 30)}
ONES, SOUND = np.ones(30), np.zeros(30, bool)


def test_a_region_with_many_flags_is_named():
    flagged = np.arange(30) >= 7
    flagged[14:20] = False
    (warning,) = region_warnings(REGIONS, {"f_restricted": Measured(ONES, flagged)})
    assert "in cortex (40 %)." in warning


def test_what_a_scan_did_not_see_is_no_flag():
    unseen = np.arange(30) > 2
    assert not region_warnings(REGIONS, {"mwf_nnls": Measured(np.where(unseen, np.nan, 1), unseen)})


def test_much_fluid_is_told_only_where_it_was_measured():
    fluid, measured = np.repeat([0.3, 0.2, 0.9], 10), {"f_restricted": Measured(ONES, SOUND)}
    (warning,) = region_warnings(REGIONS, measured | {"f_csf": Measured(fluid, SOUND, ONES)})
    assert "fluid in genu (30 %)," in warning
    assert not region_warnings(REGIONS, measured | {"f_csf": Measured(fluid, SOUND, 0.1 * ONES)})
