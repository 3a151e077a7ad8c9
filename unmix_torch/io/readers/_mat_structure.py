"""Checks the structure of a variable in a MATLAB v5 to v7 file before SciPy reads it.

SciPy's compiled reader trusts the file: a wrong type code, or cells nested very deeply, end the process with a
segmentation fault. The walk here takes the elements in the same order, and raises `ValueError` for what it would
misread. The layout is that of MathWorks' "MAT-File Format".
"""

import math
import struct
import zlib
from pathlib import Path
from typing import IO, NamedTuple

from unmix_torch.io.limits import check_limit

FILE_HEADER = 128  # bytes
TAG = 8  # bytes: an element's type and length
LONGEST_HEADER = 4096  # bytes of a variable, within which its name and the tag of its first data lie
SHORT_HEADER = 56  # bytes up to the data of a nameless matrix of numbers, which is what a cell holds

MATRIX, COMPRESSED = 14, 15  # types of elements
NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}  # integers, floats, and three encodings of text
CELL, STRUCT, OBJECT, CHAR, SPARSE, FUNCTION, OPAQUE = 1, 2, 3, 4, 5, 16, 17  # classes of matrices
NUMBER_CLASSES = range(6, 16)
COMPLEX_FLAG = 0x800


class _Header(NamedTuple):
    """What precedes a matrix's contents, which begin at the byte `end`."""

    kind: int
    is_complex: bool
    size: int
    name: str
    end: int


def check_variable(path: Path, name: str) -> None:
    """Raise an error unless SciPy can safely read the variable `name`."""
    with path.open("rb") as file:
        opening = file.read(FILE_HEADER)
        if 0 in opening[:4]:  # version 4, which SciPy reads in plain Python
            return
        order = "<" if opening.endswith(b"IM") else ">"
        while tag := file.read(TAG):
            kind, length = struct.unpack(order + "II", tag)
            start = file.tell()
            front = _Elements(_contents(file, tag, kind, length, most=LONGEST_HEADER), order)
            header = front.header(TAG)
            if header.name == name:
                if header.kind in NUMBER_CLASSES and not header.is_complex:
                    front.data_tag(header.end)  # nothing else can go wrong, so a large array is not unpacked twice
                else:
                    file.seek(start)
                    _Elements(_contents(file, tag, kind, length), order).matrix(0, depth=0)
                return
            file.seek(start + length)
    raise ValueError(f"the variable {name} has no valid header")


def _contents(file: IO[bytes], tag: bytes, kind: int, length: int, most: int | None = None) -> bytes:
    """The element whose `tag` was just read, unpacked; or its first `most` bytes."""
    packed = file.read(length if most is None else min(length, 2 * most))
    return zlib.decompressobj().decompress(packed, most or 0) if kind == COMPRESSED else tag + packed


class _Elements:
    """The bytes of one variable. Each method checks what starts at the byte `at`, and says where that ends."""

    def __init__(self, data: bytes, order: str) -> None:
        self.data, self.order = data, order
        self._lengths: dict[bytes, int] = {}  # of checked matrices, by their header; an image's cells share a few

    def matrix(self, at: int, depth: int) -> int:
        kind, length = self._unpack("II", at)
        if kind != MATRIX:
            raise ValueError(f"an element of type {kind} in place of a matrix")
        if not length:
            return at + TAG
        check_limit("levels of nesting", depth)
        header = self.header(at + TAG)
        end = self._contents(header, depth)
        if header.kind in NUMBER_CLASSES and not header.is_complex and header.end + TAG == at + SHORT_HEADER:
            self._lengths[self.data[at : at + SHORT_HEADER]] = end - at
        return end

    def header(self, at: int) -> _Header:
        (flags,), at = self._unpack("I", at + TAG), at + 2 * TAG
        if flags & 0xFF == OPAQUE:
            return _Header(OPAQUE, False, 1, "", at)
        start, length, at = self.data_tag(at)
        if not 2 <= length // 4 <= 32 or min(shape := self._unpack(f"{length // 4}i", start)) < 0:
            raise ValueError("a matrix of no possible shape")
        start, length, at = self.data_tag(at)
        name = self.data[start : start + length].decode("latin-1")
        return _Header(flags & 0xFF, bool(flags & COMPLEX_FLAG), math.prod(shape), name, at)

    def data_tag(self, at: int) -> tuple[int, int, int]:
        """Where the data of an element of numbers or text start, their length, and where the element ends."""
        kind, length = self._unpack("II", at)
        start, end = at + TAG, at + TAG + length + -length % TAG
        if kind >> 16:  # the small form, whose data lie within the tag
            kind, length, start, end = kind & 0xFFFF, kind >> 16, at + TAG // 2, at + TAG
        if kind not in NUMBER_TYPES or start + length > end:
            raise ValueError(f"an element of the unknown type {kind}")
        return start, length, end

    def _contents(self, header: _Header, depth: int) -> int:
        at = header.end
        if header.kind in NUMBER_CLASSES:
            return self._data(at, 1 + header.is_complex)
        if header.kind == SPARSE:  # row indices, column starts and values
            return self._data(at, 3 + header.is_complex)
        if header.kind == CHAR:
            if header.size > max(len(self.data), LONGEST_HEADER):
                raise ValueError("a text that is longer than its variable")
            return self._data(at, 1)
        if header.kind == CELL:
            return self._matrices(at, header.size, depth)
        if header.kind in (STRUCT, OBJECT):
            check_limit("pixels", header.size)
            start, _, at = self.data_tag(self._data(at, header.kind == OBJECT))  # an object names its class first
            (name_length,), (_, names_length, at) = self._unpack("i", start), self.data_tag(at)
            if name_length < 1:
                raise ValueError("a struct without names")
            return self._matrices(at, header.size * (names_length // name_length), depth)
        if header.kind in (FUNCTION, OPAQUE):  # the second has three names first
            return self._matrices(self._data(at, 3 * (header.kind == OPAQUE)), 1, depth)
        raise ValueError(f"a matrix of the unknown class {header.kind}")

    def _data(self, at: int, count: int) -> int:
        for _ in range(count):
            start, length, at = self.data_tag(at)
            if start + length > len(self.data):
                raise EOFError("an array is shorter than its header says")
        return at

    def _matrices(self, at: int, count: int, depth: int) -> int:
        data, known_length = self.data, self._lengths.get
        for _ in range(count):
            length = known_length(data[at : at + SHORT_HEADER])
            at = at + length if length else self.matrix(at, depth + 1)
        return at

    def _unpack(self, layout: str, at: int) -> tuple[int, ...]:
        if at + struct.calcsize(layout) > len(self.data):
            raise EOFError("a variable ends early")
        return struct.unpack_from(self.order + layout, self.data, at)
