import threading
import time

import pytest

from mcbts_bidsapp.parallel import SpareTime, thread_map


class Pieces:
    """Work that notes how many of its pieces ever ran at once."""

    def __init__(self):
        self.running, self.done, self.most = set(), [], 0

    def __call__(self, item):
        self.running.add(item)
        time.sleep(0.002)
        self.most = max(self.most, len(self.running))
        self.running.remove(item)
        self.done.append(item)
        return -item


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_a_job_in_spare_time_and_its_owner_keep_to_their_cores(threads):
    work = Pieces()
    with SpareTime(threads) as spare:
        finish = spare.start(lambda: thread_map(work, range(40), threads))
        for first in (100, 200):
            own = range(first, first + 10)
            assert thread_map(work, own, threads) == [-each for each in own]
        assert finish() == [-each for each in range(40)]
    assert work.most <= threads


def test_the_job_runs_beside_a_lone_owner_and_then_gets_every_core():
    work, has_run, both = Pieces(), threading.Event(), threading.Barrier(2, timeout=30)

    def job():
        thread_map(work, range(10), 2)
        has_run.set()
        return thread_map(lambda _: both.wait(), range(2), 2)

    with SpareTime(2) as spare:
        finish = spare.start(job)
        assert has_run.wait(30)
        assert work.most == 1
        assert sorted(finish()) == [0, 1]


def test_an_error_of_the_owner_cancels_the_job_and_one_of_the_job_is_raised():
    work = Pieces()
    with pytest.raises(KeyError), SpareTime(2) as spare:  # noqa: PT012
        spare.start(lambda: thread_map(work, range(2000), 2))
        raise KeyError
    assert len(work.done) < 2000
    with pytest.raises(ZeroDivisionError), SpareTime(2) as spare:
        spare.start(lambda: 1 / 0)()
