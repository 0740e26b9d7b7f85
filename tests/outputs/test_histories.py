"""Random histories of a study, against what a plain model says must be on disk."""

import random
import shutil
from contextlib import nullcontext

import pytest

from mcbts_bidsapp.outputs.provenance.manifest import Manifest
from tests.outputs.tools import SCAN_SETS, edit_image, killed_after, visible

STEPS = 20
NOTHING, SECOND = {"acquisition": "none"}, {"session": "2"}
FILTERS = [{}, {}, {}, {"mcbts": NOTHING}, {"mese": NOTHING}, {"mcbts": SECOND, "mese": SECOND}]


class History:
    def __init__(self, study, fits, caplog, seed):
        self.study, self.fits, self.caplog, self.random = study, fits, caplog, random.Random(seed)
        assert study.run() == 0
        self.results = {fit.prefix: fit for fit in fits.made}
        self.damaged = set()
        self.files = visible(study.out)

    def step(self):
        self.random.choices([self.run, self.damage, self.change, self.withdraw], [14, 2, 2, 1])[0]()
        self.files = visible(self.study.out)
        for fit in self.results.values():
            whole = {name: data for name, data in fit.files.items() if name not in self.damaged}
            assert whole.items() <= self.files.items()
        assert self.study.counted() == sorted(filter(self.is_sound, self.results))

    def is_sound(self, prefix):
        fit = self.results[prefix]
        same = (path.exists() and path.read_bytes() == data for path, data in fit.inputs.items())
        return all(same) and not self.damaged & set(fit.files)

    def is_withdrawn(self, prefix):
        return not any(path.exists() for path in self.results[prefix].inputs)

    def run(self):
        draw, study = self.random.choice, self.study
        subject, session = draw([None, "01", "01", "02"]), draw([None, "1", "1", "2"])
        gain, filters = draw([0, 0.015]), draw(FILTERS)
        flags = draw([[], [], ["--overwrite"], ["--prune"]]) + draw([[], ["--save-spectrum"]])
        flags += ["--participant-label", subject] * bool(subject)
        flags += ["--session-label", session] * bool(session)
        count = len(self.fits.made)
        self.caplog.clear()
        with draw([nullcontext([]), killed_after(self.random.randrange(25))]) as died:
            code = study.run("--series-gain", gain, *flags, **filters)
        made, seen = self.fits.made[count:], visible(study.out)
        for fit in made:
            assert fit.prefix.startswith(f"sub-{subject or ''}")
            assert fit.prefix.endswith(session or "")
            assert len({seen[name] == data for name, data in fit.files.items() if name in seen}) < 2
        if died:
            for label in ("01", "02"):
                Manifest(study.out, label).settle()  # as any later run begins
        self.account(made, died, "--prune" in flags)
        if not (died or filters or code):
            for prefix, fit in self.results.items():
                chosen = prefix.startswith(f"sub-{subject or ''}") and prefix.endswith(
                    session or ""
                )
                if chosen and not self.is_withdrawn(prefix):
                    assert self.is_sound(prefix)
                    assert fit.series_gain == gain

    def account(self, made, died, pruned):
        """Each change on disk must be a whole new fit, or a removal that was asked for."""
        now, expected = visible(self.study.out), dict(self.files)
        for fit in made:
            if fit.files.items() <= now.items():
                assert fit.arms >= self.results[fit.prefix].arms
                self.results[fit.prefix] = fit
                self.damaged -= set(fit.files)
                expected |= fit.files
            else:
                assert died
                assert fit is made[-1]
        assert now.items() <= expected.items()
        for name in set(expected) - set(now):
            assert pruned
            assert f"{name}\n" in self.caplog.text
        for prefix in [each for each in self.results if pruned and self.is_withdrawn(each)]:
            if not set(self.results[prefix].files) <= set(now):
                del self.results[prefix]

    def damage(self):
        name = self.random.choice(sorted(self.files))
        path, data = self.study.result(name), self.files[name]
        if (kind := self.random.randrange(3)) == 2:
            path.unlink()
        else:
            path.write_bytes(data[:-5] + bytes([data[-5] + 1 & 255]) + data[-4:] * kind)
        self.damaged.add(name)

    def change(self):
        edit_image(self.random.choice(self.study.raw("mt-off*.nii")), lambda data: 1.01 * data)

    def withdraw(self):
        folder = self.random.choice(SCAN_SETS[1:]).replace("_", "/")
        shutil.rmtree(self.study.bids / folder, ignore_errors=True)


@pytest.mark.parametrize("seed", range(6))
def test_no_result_is_lost_or_left_half_replaced(unfitted, fits, caplog, tmp_path, seed):
    study = unfitted.copy_to(tmp_path / "study")
    history = History(study, fits, caplog, seed)
    for _ in range(STEPS):
        history.step()

    assert study.run("--overwrite", "--prune") == 0
    last = fits.made[-len(list(study.bids.glob("sub-*/ses-*"))) :]
    assert visible(study.out) == {name: data for fit in last for name, data in fit.files.items()}
    assert study.counted() == [fit.prefix for fit in last]
