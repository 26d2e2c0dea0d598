"""Saved files come back whole, or are refused with the reason."""

import os
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp

from sparsetrace.coloring import Coloring, color_jacobian
from sparsetrace.coloring.check import coloring_fault

from .patterns import band
from .test_result import every_kind

# Written by the first release. Never regenerate it: users hold files like it.
VERSION_1 = Path(__file__).with_name("acyclic_version_1.npz")


def described(coloring):
    arrays = (coloring.pattern.toarray(), coloring.column_colors, coloring.row_colors)
    return repr(coloring), coloring.partition, *(array.tolist() for array in arrays)


@every_kind
def test_round_trip(coloring, tmp_path):
    coloring.save(tmp_path / "no suffix")
    loaded = Coloring.load(str(tmp_path / "no suffix"))
    assert described(loaded) == described(coloring)
    assert coloring_fault(loaded) is None
    assert os.listdir(tmp_path) == ["no suffix"]


def test_a_version_1_file_opens():
    coloring = Coloring.load(VERSION_1)
    assert (coloring.symmetric, coloring.decompression, coloring.lower_bound) == (True, "substitution", 2)
    assert coloring.column_colors.tolist() == [0, 1, 0, 1]
    matrix = coloring.decompress([[1, 2], [6, 3], [5, 10], [6, 7]])
    assert matrix.toarray().tolist() == [[1, 2, 0, 0], [2, 3, 4, 0], [0, 4, 5, 6], [0, 0, 6, 7]]


def test_a_failed_save_keeps_the_old_file(tmp_path, monkeypatch):
    def fill_disk(file, **arrays):
        file.write(b"PK half")
        raise OSError(28, "No space left on device")

    path = tmp_path / "coloring.npz"
    path.write_bytes(b"old")
    monkeypatch.setattr(np, "savez_compressed", fill_disk)
    with pytest.raises(OSError, match=r"No space.*coloring\.npz"):
        color_jacobian(band(3)).save(path)
    assert path.read_bytes() == b"old"
    assert os.listdir(tmp_path) == ["coloring.npz"]


def test_missing_places(tmp_path):
    with pytest.raises(FileNotFoundError, match=r"coloring\.npz"):
        color_jacobian(band(3)).save(tmp_path / "absent" / "coloring.npz")
    with pytest.raises(FileNotFoundError):
        Coloring.load(tmp_path / "coloring.npz")


def test_truncated_and_damaged_files(tmp_path):
    content, path = VERSION_1.read_bytes(), tmp_path / "damaged.npz"
    for length in range(0, len(content), 61):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=r"cannot load a coloring from .*damaged\.npz"):
            Coloring.load(path)
    expected = described(Coloring.load(VERSION_1))
    for place in range(0, len(content), 19):
        path.write_bytes(content[:place] + bytes([content[place] ^ 0x55]) + content[place + 1 :])
        try:
            assert described(Coloring.load(path)) == expected  # the byte was a date or the like
        except ValueError as error:
            assert "cannot load a coloring" in str(error)


@pytest.mark.parametrize(
    ("write", "message"),
    [
        (lambda file: file.write(b"0,1,0,1\n"), "not an .npz file"),
        (lambda file: np.save(file, np.arange(3)), "not an .npz file"),
        (lambda file: np.savez(file, np.arange(3)), "not written by Coloring.save"),
        (lambda file: sp.save_npz(file, band(3)), "not written by Coloring.save"),
        (lambda file: np.savez(file, format=np.array([{}])), "not made of plain arrays"),
    ],
)
def test_foreign_files(tmp_path, write, message):
    with open(tmp_path / "foreign", "wb") as file:
        write(file)
    with pytest.raises(ValueError, match=message):
        Coloring.load(tmp_path / "foreign")


def edited(folder, **changes):
    with np.load(VERSION_1) as arrays:
        np.savez(folder / "edited.npz", **{k: v for k, v in (dict(arrays) | changes).items() if v is not None})
    return folder / "edited.npz"


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 2}, "format version 2"),
        ({"version": "1"}, "'version' array has the wrong type"),
        ({"indices": None}, "no 'indices' array"),
        ({"shape": [4, 2**40]}, "its shape is"),
        ({"indptr": [0, 5, 2, 8, 10]}, "index pointers"),
        ({"indices": [0, 1, 0, 1, 2, 1, 2, 3, 2, 4]}, r"must lie in \[0, 4\)"),
        ({"indices": [0, 1, 0, 1, 2, 1, 2, 3, 3, 3]}, "repeated"),
        ({"indices": [0, 1, 0, 1, 2, 1, 2, 3, 1, 3]}, "must be symmetric"),
        ({"column_colors": [0, 2, 0, 2]}, "without a gap"),
        ({"column_colors": [0, 1, 0, 2**32 + 1]}, "without a gap"),
        ({"column_colors": [0, 1, -2, 1]}, "without a gap"),
        ({"column_colors": [0, 0, 1, 1]}, "do not determine entry"),
        ({"column_colors": [0, 1, 0, -1]}, "do not determine entry"),
        ({"row_colors": [0, 0, 0, 0]}, "other side has colors"),
        ({"partition": "row"}, "partition cannot be"),
        ({"decompression": "guess"}, "decompression cannot be"),
        ({"decompression": "direct"}, "need substitution"),
        ({"symmetric": False}, "do not determine entry"),
        ({"lower_bound": 3}, "lower bound is 3"),
    ],
)
def test_inconsistent_files(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        Coloring.load(edited(tmp_path, **changes))


def test_other_integer_types_and_extra_arrays_are_fine(tmp_path):
    indices = Coloring.load(VERSION_1).pattern.indices.astype(">i8")
    path = edited(tmp_path, indices=indices, column_colors=np.array([0, 1, 0, 1], np.uint8), note="mine")
    assert described(Coloring.load(path)) == described(Coloring.load(VERSION_1))
