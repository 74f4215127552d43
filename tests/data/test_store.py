import json
import os
import pickle
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from exframe.data.mapped import gather
from exframe.data.store import Store, cached, prepare
from exframe.errors import ExframeError

ARRAYS = {
    "values": np.asfortranarray(np.arange(60_000, dtype=np.float32).reshape(100, 30, 20)),
    "time": np.arange("2020-01-01", "2020-01-05", dtype="datetime64[h]"),
    "names": np.array(["De Bilt", "Ajaccio"]),
    "nothing": np.empty((0, 3)),
    "scalar": np.array(2.5),
}


def build():
    return ARRAYS, {"notes": ["fine"], "step": np.float32(0.5)}


def test_arrays_and_facts_come_back(tmp_path):
    store = cached("a", {}, [], build, tmp_path)
    assert store.meta == {"notes": ["fine"], "step": 0.5}
    for name, values in ARRAYS.items():
        np.testing.assert_array_equal(store[name], values, strict=True)
    assert not store["values"].flags.writeable
    assert type(store["values"][[1, 2]]) is type(store["values"] + 1) is np.ndarray


def test_pickles_hold_no_values(tmp_path):
    store = cached("a", {}, [], build, tmp_path)
    for cut in (lambda x: x, lambda x: x[50:, ::-2, 3].T, lambda x: x.reshape(-1)[7:]):
        message = pickle.dumps(cut(pickle.loads(pickle.dumps(store))["values"]))
        again = pickle.dumps(pickle.loads(message))
        assert max(len(message), len(again)) < 1000
        np.testing.assert_array_equal(pickle.loads(again), cut(ARRAYS["values"]))
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(store["values"].copy())), ARRAYS["values"])


def test_changes_are_noticed(tmp_path):
    file, folder = tmp_path / "a.csv", tmp_path / "b.zarr"
    file.write_text("1")
    folder.mkdir()

    def place(**settings):
        return cached("a", settings, [file, folder], build, tmp_path / "cache").path

    seen = [place(x=1, y=2), place(x=2, y=2)]
    assert place(y=2, x=1) == seen[0]
    before = file.stat()
    file.write_text("2")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    seen.append(place(x=1, y=2))
    (folder / "chunk").write_text("1")
    assert len({*seen, place(x=1, y=2)}) == 4


def test_source_that_changes_while_read_is_refused(tmp_path):
    file = tmp_path / "a.csv"
    file.write_text("1")
    with pytest.raises(ExframeError, match="changed while"):
        cached("a", {}, [file], lambda: (file.write_text("12"), build())[1], tmp_path)


def test_only_one_of_several_builds(tmp_path):
    calls = []

    def slow():
        calls.append(time.sleep(0.2))
        return build()

    with ThreadPoolExecutor(3) as pool:
        paths = set(pool.map(lambda _: cached("a", {}, [], slow, tmp_path).path, range(3)))
    assert len(calls) == len(paths) == 1


def test_damaged_and_newer_stores_are_refused(tmp_path):
    path = cached("a", {}, [], build, tmp_path).path
    os.truncate(path / "time.npy", 200)
    with pytest.raises(ExframeError, match="time.npy has changed size"):
        cached("a", {}, [], build, tmp_path)
    (path / "manifest.json").write_text(json.dumps({"format": 99}))
    with pytest.raises(ExframeError, match="newer exframe"):
        Store(path)


def test_too_little_room_is_said_before_any_work(tmp_path):
    with pytest.raises(ExframeError, match="GB free"):
        prepare("a", {}, [], lambda draft: draft.allocate("x", (10**9, 10**7)), tmp_path)


KILLED = """
import os, signal, sys, time
import numpy as np
from exframe.data.mapped import gather
from exframe.data.store import prepare

def work(draft, row):
    if row == 6 and sys.argv[2] == "1":
        while (draft.scratch / "Rows.jsonl").read_text().count("]]") < 6:
            time.sleep(0.01)
        os.kill(os.getppid(), signal.SIGKILL)
        time.sleep(600)
    draft.write("rows", row, np.array([[row, int(sys.argv[2])]]))
    return [os.getpid()]

def build(draft):
    draft.allocate("rows", (7, 2))
    return {"by": draft.run("Rows", work, range(7), workers=2)}

if __name__ == "__main__":
    print(prepare("a", {}, [], build, sys.argv[1]).path)
"""


def test_killed_preparation_resumes(tmp_path):
    script, cache = tmp_path / "killed.py", tmp_path / "cache"
    script.write_text(KILLED)
    assert subprocess.run([sys.executable, script, cache, "1"], timeout=120).returncode < 0
    assert [path.suffix for path in cache.iterdir() if path.is_dir()] == [".partial"]
    store = Store(subprocess.check_output([sys.executable, script, cache, "2"], text=True, timeout=120).strip())
    assert store["rows"].tolist() == [[row, 1] for row in range(6)] + [[6, 2]]
    assert len(store.meta["by"]) == 7
    assert not (store.path / "scratch").exists()


def test_gather_equals_indexing(tmp_path):
    stored = cached("a", {}, [], build, tmp_path)["values"]
    rows = np.array([[3, 4, 5], [5, 5, 6], [0, 89, 1], [1, 2, 2]])
    for part in (slice(None), slice(10, None), slice(None, None, -1)):
        np.testing.assert_array_equal(gather(stored[part], rows), ARRAYS["values"][part][rows])
    with pytest.raises(IndexError):
        gather(stored, np.array([100]))
