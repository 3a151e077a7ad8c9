"""The text of a file, whatever its compression, encoding and line ends."""

import codecs
import gzip
from pathlib import Path

from unmix_torch.errors import InputError
from unmix_torch.io.files import BLOCK, first_bytes
from unmix_torch.io.limits import LIMITS

GZIP = b"\x1f\x8b"


def text_bytes(path: Path, most: int | None = None) -> bytes:
    """The text in an encoding that agrees with ASCII, with a line feed for each line end. It may have `most` bytes."""
    data = _unpacked(path, most)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        data = data.decode("utf-32").encode()
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        data = data.decode("utf-16").encode()
    elif data[:200].count(0) >= len(data[:200]) / 3:  # UTF-16 without a mark, in which every other byte is 0
        order = "le" if data[1:200:2].count(0) > data[:200:2].count(0) else "be"
        data = data.decode(f"utf-16-{order}", "replace").encode()
    if b"\0" in data[:4096].rstrip(b"\0"):
        raise InputError("This is binary data of an unknown format. Export a table with the columns row,col,time.")
    return data.removeprefix(codecs.BOM_UTF8).rstrip(b"\0\x1a").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def decode(text: bytes) -> str:
    try:
        return text.decode()
    except UnicodeDecodeError:
        return text.decode("cp1252", "replace")  # all that matters of a code page is the micro sign


def _unpacked(path: Path, most: int | None) -> bytes:
    if first_bytes(path, len(GZIP)) != GZIP:
        _check_size(path.stat().st_size, most)
        return path.read_bytes()
    # A small file may unpack to any size, so that is measured before it is held.
    with gzip.open(path) as file:
        size = 0
        while block := file.read(BLOCK):
            _check_size(size := size + len(block), most or LIMITS["bytes of gzipped text"])
        file.seek(0)
        return file.read()


def _check_size(size: int, most: int | None) -> None:
    if most is not None and size > most:
        raise InputError(f"Its text is past the limit of {most:,} bytes. Split it, or save it as .npz or HDF5.")
