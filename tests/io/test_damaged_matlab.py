"""No damaged MATLAB file may end the process. Run this file with a number to try that many damages of each sample."""

import io
import struct
import subprocess
import sys
import tempfile
import warnings
import zlib
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from unmix_torch import InputError, load


def samples():
    """The bytes of small uncompressed files, each of one variable."""
    rng = np.random.default_rng(0)
    cells, frames = np.empty((2, 3), object), np.empty(2, object)
    for at in np.ndindex(2, 3):
        cells[at] = rng.integers(100, 200, sum(at)).astype([float, np.uint16][at[0]])
    frames[:] = [scipy.sparse.csc_array(rng.poisson(0.1, (4, 20)).astype(float)) for _ in frames]
    fields = {"Ts": cells, "name": "wall", "inner": {"spad": frames[0], "phase": np.array([1j, 2])}}
    for value in (cells, frames[0], frames, fields, rng.poisson(1, (2, 2, 20)).astype(np.uint8)):
        scipy.io.savemat(file := io.BytesIO(), {"data": value})
        yield file.getvalue()


def compressed(data):
    """Packed after the damage, so that the checksum does not reveal it."""
    packed = zlib.compress(data[128:])
    return data[:128] + struct.pack("<II", 15, len(packed)) + packed


def damaged(data, rng):
    words = np.frombuffer(data, "<u4").copy()
    small = 32 + np.flatnonzero((words[32:] & 0xFFFF < 300) & (words[32:] > 0))  # types, lengths, shapes and indices
    for at in rng.choice(small, rng.integers(1, 3)):
        likely = [0, rng.integers(20), rng.integers(300), words[at] ^ 1 << rng.integers(32), 2**31 - 1, 2**32 - 1]
        words[at] = likely[rng.integers(len(likely))]
    return words.tobytes()[: None if rng.random() < 0.9 else rng.integers(128, len(data))]


def load_damaged_files(count):
    rng, refused = np.random.default_rng(count), 0
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for data in samples():
            for trial in range(count):
                (path := Path(folder, "a.mat")).write_bytes([bytes, compressed][trial % 2](damaged(data, rng)))
                refused += 1
                with suppress(InputError):
                    load(path, bin_width="8ps")
                    refused -= 1
    return refused


def test_no_damage_ends_the_process():
    child = subprocess.run([sys.executable, __file__, "100"], capture_output=True, text=True, check=False)
    assert child.returncode == 0, child.stderr
    assert 0 < int(child.stdout) < 500


@pytest.mark.parametrize("pack", [bytes, compressed])
def test_the_refusal_names_the_damage(pack, tmp_path):
    cells, sparse, *_ = samples()
    path = tmp_path / "a.mat"
    path.write_bytes(pack(cells))
    assert load(path, bin_width="8ps").counts.tolist() == [[0, 1, 2], [1, 2, 3]]

    path.write_bytes(pack(cells.replace(struct.pack("<II", 9, 16), struct.pack("<II", 200, 16))))
    with pytest.raises(InputError, match="damaged .an element of the unknown type 200"):
        load(path, bin_width="8ps")

    first_row_index = 128 + 56
    path.write_bytes(pack(sparse[:first_row_index] + struct.pack("<i", 10**9) + sparse[first_row_index + 4 :]))
    with pytest.raises(InputError, match="indices of its sparse matrix are damaged"):
        load(path, bin_width="8ps")

    nested = struct.pack("<II", 14, 0)
    for name in [b"\1\0\0\0\0\0\0\0"] * 40 + [b"\1\0\1\0a\0\0\0"]:
        body = struct.pack("<8I", 6, 8, 1, 0, 5, 8, 1, 1) + name + nested
        nested = struct.pack("<II", 14, len(body)) + body
    path.write_bytes(pack(cells[:128] + nested))
    with pytest.raises(InputError, match="levels of nesting"):
        load(path, bin_width="8ps", variable="a")


if __name__ == "__main__":
    print(load_damaged_files(int(sys.argv[1])))
