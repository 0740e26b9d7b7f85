import numpy as np

from mcbts_bidsapp import caches


def test_arrays_are_computed_once_and_again_if_their_file_is_damaged(tmp_path, monkeypatch):
    monkeypatch.setattr(caches, "cache_root", lambda: tmp_path)
    calls = []

    def compute():
        calls.append(1)
        return [np.full(500, n) for n in range(12)]

    def stored():
        assert [each[250] for each in caches.stored_arrays("table", compute)] == list(range(12))
        return len(calls)

    assert (stored(), stored()) == (1, 1)
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for count, damaged in enumerate([b"", whole[:9000], whole[:2000] + b"!" + whole[2001:]], 2):
        path.write_bytes(damaged)
        assert (stored(), stored()) == (count, count)
