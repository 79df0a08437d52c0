"""Only what is wanted is held, work grows with the file, and a file beyond the limits is refused."""

import gzip
import os
import sys
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest

import torch_rgess as rg
from tests.data.test_data_files import read
from tests.seeds import numpy_generator
from torch_rgess.data import source, text
from torch_rgess.data.files import read_data
from torch_rgess.support import memory

WRITERS = {
    "a.csv": lambda frame, path: frame.to_csv(path, index=False),
    "a.npz": lambda frame, path: np.savez(path, **{name: frame[name] for name in frame}),
    "a.npy": lambda frame, path: np.save(path, frame.to_records(index=False)),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    **{
        f"{orient}.json": lambda frame, path, orient=orient: frame.to_json(path, orient=orient)
        for orient in ("columns", "index", "records", "split", "table")
    },
}


def table(rows, columns):
    values = numpy_generator().normal(size=(rows, columns)).round(4)
    return pd.DataFrame(values, columns=[f"x{column}" for column in range(columns)])


@pytest.mark.parametrize("name", WRITERS)
def test_one_column_of_many_takes_little_memory(tmp_path, monkeypatch, name):
    """By what more rows add. JSON's text is held whole, and twice while it is decoded."""

    def peak_and_size(rows):
        WRITERS[name](frame := table(rows, 25), path := tmp_path / name)
        tracemalloc.start()
        try:
            values, peak = read_data(path, ["x7"], [])["x7"], tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()
        assert np.array_equal(values, frame.x7)
        return np.array([peak, path.stat().st_size])

    monkeypatch.setattr("torch_rgess.data.numpy_files.MAPPED_BYTES", 2**16)
    peak, size = peak_and_size(6000) - peak_and_size(2000)
    assert peak < (3.5 if "json" in name else 1) * size


@pytest.mark.parametrize("name", ["a.csv", "records.json", "a.npy"])
def test_work_is_in_proportion_to_the_wanted_columns(tmp_path, name):
    def calls(columns):
        WRITERS[name](frame := table(20, columns), tmp_path / name)
        events = []
        sys.setprofile(lambda *_: events.append(None))
        try:
            data = read_data(tmp_path / name, ["x"], [], columns={"x": [each.upper() for each in frame]})
        finally:
            sys.setprofile(None)
        assert np.array_equal(data["x"], frame)
        return len(events)

    assert calls(120) < 5 * calls(30)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.npy.gz", "a.npz"])
def test_the_limit_on_size_is_of_the_unpacked_file(tmp_path, monkeypatch, name):
    monkeypatch.setattr(source, "MAX_BYTES", 10**5)
    (tmp_path / name).write_bytes(gzip.compress(b"y\n" + b"0\n" * 10**5))
    np.savez_compressed(tmp_path / "a.npz", y=np.zeros(10**5), small=np.zeros(2))
    with pytest.raises(rg.InputError, match="unpacks to over .* the limit"):
        read_data(tmp_path / name, ["y"], [])
    assert len(read_data(tmp_path / "a.npz", ["small"], [])["small"]) == 2


@pytest.mark.parametrize("name", ["a.csv", "a.npz", "a.npy", "records.json"])
def test_a_file_beyond_the_memory_is_refused(tmp_path, monkeypatch, name):
    WRITERS[name](table(1000, 1), tmp_path / name)
    monkeypatch.setattr(memory, "usable_memory", lambda _: 10_000)
    with pytest.raises(rg.InputError, match=f"{name} would need"):
        read_data(tmp_path / name, ["x0"], [])


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.json", '{"y":' + "[" * 40 + "1" + "]" * 40 + "}", "nested more than 32"),
        ("a.json", '{"y":' + "[" * 10**5 + "1" + "]" * 10**5 + "}", "nested more than 32"),
        ("a.json", '{"y":' * 10**5 + "1" + "}" * 10**5, "nested more than 32"),
        ("a.json", '{"y": [' + "9" * 400 + "]}", "beyond float64"),
        ("a.json", '{"y": [' + "9" * 5000 + "]}", "digits"),
        ("a.json", '{"y": [1], }', "not valid JSON"),
        ("a.json", '{"y": [1] "x": 2}', "not valid JSON"),
        ("a.json", '{"y": [1], "y": [2]}', "twice"),
        ("a.json", '[{"y": 1}, 2]', "named fields"),
        (
            "a.npy",
            b"\x93NUMPY\x01\x00\x4a\x00"
            + b"{'descr':'<f8','fortran_order':False,'shape':(100000000000000,)}".ljust(74),
            "plain arrays",
        ),
        ("a.csv", "y\n" + "1" * 2000, "row 2: .* characters long"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_extreme_files_get_a_plain_error(tmp_path, monkeypatch, name, content, message):
    monkeypatch.setattr(text, "MAX_LINE", 1000)
    with pytest.raises(rg.InputError, match=message):
        read(tmp_path, content, name, ["y"])


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="it needs a named pipe")
def test_a_pipe_is_read_like_a_file(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(gzip.compress(b"y\n1\n2\n"),), daemon=True).start()
    assert read_data(pipe, ["y"], [])["y"].tolist() == [1, 2]
