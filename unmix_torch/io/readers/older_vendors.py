"""The vendors' older streams: PicoQuant's `.ht3` and Becker & Hickl's `.spc`. The optional tttrlib decodes them.

tttrlib is compiled code that trusts its input, so what would lead it astray is refused here first.
"""

import json
import os
import re
import struct
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io import stored
from unmix_torch.io.files import first_bytes
from unmix_torch.io.layouts._streams import Events, ScanHeader, Source, from_stream, pulse_histograms, with_markers
from unmix_torch.io.layouts.variables import Variables
from unmix_torch.io.limits import check_limit
from unmix_torch.io.recording import Recording, Request

CONVERT = "Convert it to Photon-HDF5 with phconvert, or export it as .ptu or .sdt from the vendor's software."
UNREAD = {
    ".pt3": "a PicoQuant PicoHarp T3 file (.pt3)",
    ".pt2": "a PicoQuant PicoHarp T2 file (.pt2)",
    ".ht2": "a PicoQuant HydraHarp T2 file (.ht2)",
    ".t3r": "a PicoQuant TimeHarp 200 file (.t3r)",
}
RECORD_BYTES = 4
# Places in the header of an .ht3. The last is that of a device with no inputs, and moves with each.
HT3_MODE, HT3_INPUTS, HT3_SIZES, HT3_BYTES_OF_INPUT = 0x154, 0x298, 0x2C4, 20
HT3_BINS, SPC_BINS = 1 << 15, 1 << 12
LASER_SCANNER = 3  # the kind of scanner whose header in an .ht3 has the markers and the image's size


class _Opened(NamedTuple):
    source: Source
    header: dict[str, float]
    bins: int
    notes: tuple[str, ...] = ()


def read(path: Path, request: Request) -> Recording:
    opened = _open(path, request)
    return replace(from_stream(opened.source, request), header=opened.header).noting(*opened.notes)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The histogram of all photons of each channel, as of a point measurement of the pulse."""
    opened = _open(path, Request())
    yield pulse_histograms(opened.source.stream, opened.bins, opened.header.get("bin_width"))


def _open(path: Path, request: Request) -> _Opened:
    start, suffix = first_bytes(path, 16), path.suffix.lower()
    if start.startswith(b"HydraHarp"):
        return _open_ht3(path, request)
    if start.startswith(b"PicoHarp") or suffix in UNREAD:
        raise InputError(f"It is {UNREAD.get(suffix, UNREAD['.pt3'])}, which cannot be read. {CONVERT}")
    if suffix == ".ht3":
        raise ValueError("no HydraHarp header")
    return _open_spc(path)


def _open_ht3(path: Path, request: Request) -> _Opened:
    head = first_bytes(path, 4096)
    (mode,), (inputs,) = struct.unpack_from("<i", head, HT3_MODE), struct.unpack_from("<i", head, HT3_INPUTS)
    if mode != 3 or head[16:19] not in (b"1.0", b"2.0"):
        raise InputError(f"It is a HydraHarp file, but not an .ht3 of version 1 or 2 in T3 mode. {CONVERT}")
    if not 0 < inputs <= 64:
        raise ValueError(f"its header lists {inputs} inputs")
    sizes = struct.Struct("<iq")
    scan_words, records = sizes.unpack_from(head, end := HT3_SIZES + inputs * HT3_BYTES_OF_INPUT)
    held = (path.stat().st_size - end - sizes.size) // RECORD_BYTES - scan_words
    if scan_words < 0 or not 0 <= records <= held:
        raise EOFError(f"{max(held, 0):,} of {records:,} records")
    scan = np.frombuffer(head, "<i4", 8, end + sizes.size).tolist() if scan_words >= 8 else [0] * 8
    _, scanner, frame, line_start, line_stop, is_bidirectional, columns, rows = scan
    header = ScanHeader(rows, columns, line_start, line_stop, frame, bidirectional=is_bidirectional == 1)
    data, tags = _decoded(path, "HT3")
    period = request.period or (1 / tags["SyncRate"] if tags["SyncRate"] > 0 else None)
    if period is None:
        raise InputError("Its header has no sync rate. Give the laser's period: instrument.period=100ns")
    source = _source(data, period, header if scanner == LASER_SCANNER and min(scan) >= 0 else ScanHeader())
    return _Opened(source, {"bin_width": tags["MeasDesc_Resolution"], "period": period}, HT3_BINS)


def _open_spc(path: Path) -> _Opened:
    """The tick is in the `.set` file beside it. tttrlib guesses it from the macro clock, which is some percent off."""
    beside = [other for other in (path.with_suffix(".set"), path.with_suffix(".SET")) if other.is_file()]
    setup = first_bytes(beside[0], 1 << 20).decode("latin-1") if beside else ""
    if module := re.search(r"SPC-(QC[-\w]*|[46]\d\d)", setup):
        raise InputError(f"It is from a Becker & Hickl {module[0]}, whose records cannot be read. {CONVERT}")
    (first_record,) = struct.unpack("<I", first_bytes(path, RECORD_BYTES))
    if not first_record >> 31 or not first_record & 0xFFFFFF:  # it is flagged as no photon, and holds the macro clock
        raise InputError(f"It is no Becker & Hickl .spc stream in the format of the SPC-130 to SPC-180. {CONVERT}")
    if path.stat().st_size % RECORD_BYTES:
        raise EOFError("its last record is cut short")
    values = {name: float(value) for name, value in re.findall(r"\[SP_(\w+),[FIU],([-+.\de]+)\]", setup)}
    header = {"bin_width": values["TAC_R"] / values["TAC_G"] / SPC_BINS} if {"TAC_R", "TAC_G"} <= values.keys() else {}
    rows, columns = int(values.get("IMG_Y", 0)), int(values.get("IMG_X", 0))
    scan = ScanHeader(rows, columns, pixel=1, line_start=2, frame=3, is_image=rows * columns > 1)
    data, tags = _decoded(path, "SPC-130")
    source = _source(data, tags["MeasDesc_GlobalResolution"], scan if scan.is_image else replace(scan, rows=0))
    note = "The module's timer runs from the photon to the next pulse. The times are turned, so leave reversed out."
    return _Opened(source, header, SPC_BINS, (note,))


def _decoded(path: Path, container: str) -> tuple[Any, dict[str, Any]]:
    """All events, and the header's tags."""
    try:
        import tttrlib
    except ImportError:
        raise InputError(
            f"Reading {path.suffix} files needs tttrlib, of the extra `vendors`: pip install tttrlib"
        ) from None
    check_limit("photons", path.stat().st_size // RECORD_BYTES)
    with _without_error_output():  # it calls version 2 of .ht3 unsupported, and then reads it rightly
        data = tttrlib.TTTR(str(path), container)
    return data, {tag["name"]: tag["value"] for tag in json.loads(data.header.json)["tags"]}


def _source(data: Any, clock_unit: float, scan: ScanHeader) -> Source:
    columns = data.macro_times.astype(np.int64), data.routing_channels, data.event_types == 1, data.micro_times
    events = Events(*map(np.array, columns))

    def pieces() -> Iterator[Events]:
        for start in range(0, len(events.clock), stored.PIECE):
            piece = events.where(slice(start, start + stored.PIECE))
            yield with_markers(piece, piece.channel)

    return Source(pieces, clock_unit, has_times=True, scan=scan)


@contextmanager
def _without_error_output() -> Iterator[None]:
    """Compiled code writes to the process's own descriptor, past `sys.stderr`."""
    saved = os.dup(2)
    try:
        with Path(os.devnull).open("wb") as nowhere:
            os.dup2(nowhere.fileno(), 2)
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
