import numpy as np
import pytest

from avmpi.store.sealed import Table, is_whole, read_arrays, write_arrays


@pytest.mark.parametrize("seed", range(4))
def test_small_and_large_arrays_and_tables_come_back_in_any_order(tmp_path, seed):
    random = np.random.default_rng(seed)
    large = random.random((700, 100, 4), dtype=np.float32)
    given = {
        "large": large,
        "strided": large.astype(float)[::2, :, ::-1],
        "flags": random.random(2_000_000) < 0.5,
        "small": np.arange(5),
        "words": np.array(["ok", "lost"]),
        "number": 3,
        "table": large[:, 0],
        "empty table": np.empty((0, 4), np.int32),
    }
    stored = given | {
        name: Table(np.array_split(given[name], 3), len(given[name])) for name in ("table", "empty table")
    }
    write_arrays(tmp_path / "a.h5", {name: stored[name] for name in random.permutation(list(given)).tolist()})
    found = read_arrays(tmp_path / "a.h5")
    assert found.keys() == given.keys()
    for name, values in given.items():
        np.testing.assert_array_equal(found[name], values, strict=True)

    damaged = bytearray((tmp_path / "a.h5").read_bytes())
    damaged[len(damaged) // 2] ^= 1
    (tmp_path / "a.h5").write_bytes(damaged)
    assert not is_whole(tmp_path / "a.h5")
