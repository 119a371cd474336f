"""A damaged file loads as it was saved or is refused by name, and an oversized one is refused."""

import io
import json
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from stored import COUNTS, SMALL

import chitorch
from chitorch import FormatError
from chitorch.result import archive

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
FILES = Path(__file__).parent / "files"
KINDS = "result", "bootstrap", "attribution", "checkpoint"
RELEASED = "result-1", "result-2-bounds", "checkpoint-1", "checkpoint-2-counts"
QUICK = {"n_init": 2, "max_iter": 3, "random_state": 0}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    chitorch.nmf(COUNTS, 2, checkpoint=folder / "checkpoint", **QUICK).save(folder / "result")
    chitorch.bootstrap(SMALL, 2, "nmf", 2, **QUICK).save(folder / "bootstrap")
    chitorch.attribute(SMALL, SMALL[:2].T + 1).save(folder / "attribution")
    return {kind: folder / kind for kind in KINDS} | {n: FILES / f"{n}.npz" for n in RELEASED}


def described(arrays):
    return {name: (array.dtype, array.shape, array.tobytes()) for name, array in arrays.items()}


def by_numpy(path):
    with np.load(path) as file:
        arrays = dict(file)
    header = json.loads(str(arrays.pop("header")))
    header.pop("manifest", None)
    return json.dumps(header), described(arrays)


def by_chitorch(path):
    with archive.read(path, *KINDS) as (header, arrays):
        return json.dumps(header), described(arrays)


def npy(array):
    np.save(buffer := io.BytesIO(), array)
    return buffer.getvalue()


def claim(shape, dtype="<f8"):
    form = {"descr": dtype, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer := io.BytesIO(), form)
    return buffer.getvalue()


def rezip(source, path, method=zipfile.ZIP_DEFLATED, **changes):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(path, "w", method) as new:
        for name in old.namelist():
            if (data := changes.get(name.removesuffix(".npy"), old.read(name))) is not None:
                new.writestr(name, data)
    return path


def damaged(whole, random):
    """Yield copies with a flipped bit, most often in a header, or with a stretch changed."""
    marks = b"PK\x01\x02", b"PK\x03\x04", b"PK\x05\x06", b"\x93NUMPY"
    heads = [at for at in range(len(whole)) if whole.startswith(marks, at)]
    for trial in range(150):
        copy, at = bytearray(whole), random.integers(len(whole))
        if trial % 3:
            at = min(random.choice(heads) + random.integers(80), len(whole) - 1)
        if trial % 5:
            copy[at] ^= 1 << random.integers(8)
        else:
            length = random.choice([4, 512, len(whole)])
            copy[at : at + length] = [b"", bytes(length), random.bytes(length)][random.integers(3)]
        yield copy
    entries = [at for at in heads if whole.startswith(marks[0], at)]
    for at in entries[-3:]:  # a comment that swallows the rest of the directory
        yield whole[: at + 33] + b"\x10" + whole[at + 34 :]


@pytest.mark.parametrize("name", [*KINDS, *RELEASED, "compressed"])
def test_a_damaged_file_reads_as_saved_or_is_refused_by_name(name, saved, tmp_path):
    source = saved.get(name) or rezip(saved["result-2-bounds"], tmp_path / "compressed")
    expected, path, refused = by_numpy(source), tmp_path / "hurt.npz", 0
    assert by_chitorch(source) == expected
    for copy in damaged(source.read_bytes(), np.random.default_rng(0)):
        path.write_bytes(copy)
        try:
            assert by_chitorch(path) == expected
        except FormatError as error:
            assert "hurt.npz" in str(error)
            refused += 1
    assert refused > 50


def test_a_damaged_checkpoint_is_refused_and_left_untouched(saved, tmp_path):
    hurt = saved["checkpoint"].read_bytes().replace(b"'<f8'", b"'<f4'", 1)
    (path := tmp_path / "hurt.npz").write_bytes(hurt)
    with pytest.raises(FormatError, match=r"hurt\.npz.*damaged"):
        chitorch.nmf(COUNTS, 2, checkpoint=path, **QUICK)
    assert path.read_bytes() == hurt


@pytest.mark.parametrize("change", [{"duplicate_of": None}, {"history": npy(np.zeros(6))}])
def test_an_array_that_was_dropped_or_replaced_is_noticed(change, saved, tmp_path):
    with pytest.raises(FormatError, match=next(iter(change))):
        chitorch.load(rezip(saved["result"], tmp_path / "other", **change))


@pytest.mark.parametrize("method", [zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_a_file_that_was_compressed_loads(method, saved, tmp_path):
    path = rezip(saved["result"], tmp_path / "small", method)
    assert by_chitorch(path) == by_numpy(saved["result"])
    assert chitorch.load(path).labelled_factors[0].index.equals(COUNTS.index)


def test_a_file_that_is_not_compressed_loads_at_any_size(saved, monkeypatch):
    monkeypatch.setattr("chitorch.result.unpack._ALLOWANCE", 0)
    for path in saved.values():
        assert by_chitorch(path) == by_numpy(path)


CAPPED = """
import pathlib, resource, sys, chitorch, pandas
used = int(pathlib.Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**27, used + 2**27))
for path in sys.argv[1:]:
    try:
        chitorch.load(path)
    except chitorch.FormatError as error:
        print(error)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cap on memory needs Linux")
def test_a_small_file_that_claims_gigabytes_is_refused_under_a_cap_on_memory(saved, tmp_path):
    source = saved["result-2-bounds"]
    header = json.loads(by_numpy(source)[0])

    def with_header(**changes):
        return {"header": npy(json.dumps(header | changes))}

    def with_labels(value):
        return with_header(axes=["rows"], labels=[value])

    billions = ["RangeIndex", 0, 10**10, 1, None]
    cases = {
        "shape": {"history": claim((10**12,))},
        "empty rows": {"n_iter": claim((10**12, 0), "<i8")},
        "empty items": {"status": claim((10**12,), "<U0")},
        "huge items": {"status": claim((1,), "<U500000000")},
        "runs": {"n_iter": npy(np.zeros(10**7, np.int8))},
        "nesting": {"header": npy("[" * 10**5)},
        "modes": with_header(modes=10**12),
        "range": with_labels(billions),
        "level": with_labels(["CategoricalIndex", billions, ["array", "n_iter"], False, None]),
        "dtype": with_labels(["Index", ["array", "n_iter"], "S2000000000", None]),
        "fraction": with_labels(["objects", ["Fraction", "1e9999999999"]]),
    }
    paths = [rezip(source, tmp_path / name, **changes) for name, changes in cases.items()]
    for name, understated in ("unpacks", False), ("understates", True):
        paths.append(rezip(source, tmp_path / name, history=None))
        with zipfile.ZipFile(paths[-1], "a", zipfile.ZIP_DEFLATED, compresslevel=1) as file:
            with file.open("history.npy", "w") as member:
                member.write(claim((40 * 2**20,)))
                for _ in range(80):
                    member.write(bytes(2**22))
            if understated:
                file.getinfo("history.npy").file_size = 1000
    command = [sys.executable, "-c", CAPPED, *paths]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120)
    assert done.returncode == 0, done.stderr
    for path, message in zip(paths, done.stdout.splitlines(), strict=True):
        assert message.startswith(str(path))
        assert ("256 MiB" in message) == (path.name in ("runs", "unpacks"))
