"""PicoQuant `.ptu` files, T3 and T2. ptufile decodes the header and the records; the scan comes from the markers."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import ptufile

from unmix_torch.errors import InputError, warn
from unmix_torch.io._account import PAST_PERIOD
from unmix_torch.io.files import captured_log
from unmix_torch.io.layouts._streams import (
    Events,
    ScanHeader,
    Source,
    Stream,
    from_stream,
    pulse_histograms,
    with_markers,
)
from unmix_torch.io.layouts.frame_streams import look_ahead
from unmix_torch.io.layouts.variables import Variables
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import PIECE

RECORD = np.dtype("<u4")
PHOTON_AT_ZERO = 0x10000000  # in every record type; it decodes to the overflows so far
T2_SYNC = 0x40  # the seven highest bits of a sync record, which ptufile gives as a photon of channel 0
T3_BINS = 1 << 15
STRAYS = 0.01  # share of the photons that may lie past a true period
SYNC_INPUT = -1  # the channel that we give to those sync records
T2_OR_T3 = 0x100  # the bit by which the T2 and the T3 record type of one device differ
LONGEST_T2_TICK = 1e-9  # seconds
IMAGE_SUBMODE = 3


def read(path: Path, request: Request) -> Recording:
    notes: list[str] = []
    with request.holding(_opened(path, notes)) as file:
        tags, stream = file.tags, _stream(path, file)
        _check_planes(tags, request)
        if file.is_t3:
            tick, clock_unit = (
                file.tcspc_resolution,
                request.period or file.global_resolution,
            )  # the clock counts pulses
            source = Source(stream, clock_unit, has_times=True, scan=scan_header(tags, clock_unit))
        else:
            tick, source = file.global_resolution, _t2_source(stream, file)
        recording = from_stream(source, request).noting(*notes)
        recording = replace(recording, header={**recording.header, "bin_width": tick})
        return _with_period(recording, tags) if file.is_t3 and not request.period else recording


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The histogram of all photons of each channel, as of a point measurement of the pulse."""
    with _opened(path, []) as file:
        if not file.is_t3:
            raise InputError("This is a T2 measurement. Record the pulse in T3 mode, or save its histogram.")
        yield pulse_histograms(_stream(path, file), T3_BINS, file.tcspc_resolution)


def scan_header(tags: dict[str, Any], clock_unit: float) -> ScanHeader:
    """What PicoQuant's tags say of the scan. `clock_unit` is in seconds."""

    def whole(name: str) -> int:
        return max(int(tags.get(f"ImgHdr_{name}", 0)), 0)

    return ScanHeader(
        rows=whole("PixY"),
        columns=whole("PixX"),
        line_start=whole("LineStart"),
        line_stop=whole("LineStop"),
        frame=whole("Frame"),
        pixel_time=max(tags.get("ImgHdr_TimePerPixel", 0), 0) * 1e-3 / clock_unit,
        bidirectional=bool(tags.get("ImgHdr_BiDirect", 0)),
        sine=min(max(tags.get("ImgHdr_SinCorrection", 0) / 100, 0), 1),
        is_image=tags.get("Measurement_SubMode", IMAGE_SUBMODE) == IMAGE_SUBMODE
        and tags.get("ImgHdr_Dimensions", 3) >= 3,
    )


@contextmanager
def _opened(path: Path, notes: list[str]) -> Iterator[ptufile.PtuFile]:
    with captured_log("ptufile"), path.open("rb") as handle, ptufile.PtuFile(handle) as file:
        if file.tags["TTResultFormat_TTTRRecType"] not in set(ptufile.PtuRecordType):
            raise InputError("Its record type is unknown. Update ptufile, or export a histogram stack.")
        held, claimed = _record_count(path, file), file.tags.get("TTResult_NumberOfRecords", 0)
        if held < claimed:
            raise EOFError(f"{held:,} of {claimed:,} records")
        if 0 < claimed < held:
            warn(f"The header counts {claimed:,} records, and the file holds {held:,}; all were read.")
        if file.is_t3 != file.record_type.name.endswith("T3"):
            _settle_mode(path, file, notes)
        if not (file.global_resolution > 0 and (file.tcspc_resolution > 0 or not file.is_t3)):
            raise InputError("Its header gives no time resolution. Export it again.")
        yield file


def _settle_mode(path: Path, file: ptufile.PtuFile, notes: list[str]) -> None:
    """Where the header's mode and its record type disagree, take the mode in which the records are in order."""
    t2_type, disorder = file.tags["TTResultFormat_TTTRRecType"] & ~T2_OR_T3, {}

    def set_mode(mode: int) -> None:
        file.tags.update(Measurement_Mode=mode, TTResultFormat_TTTRRecType=t2_type | T2_OR_T3 * (mode == 3))

    for mode in (2, 3):
        set_mode(mode)
        clock = next((clock for _, _, clock in _records(path, file)), np.zeros(0))
        disorder[mode] = np.count_nonzero(np.diff(clock) < 0)
    mode, other = sorted(disorder, key=disorder.__getitem__)
    has_its_resolution = (file.global_resolution <= LONGEST_T2_TICK) == (mode == 2)
    if disorder[other] <= 10 * disorder[mode] or not has_its_resolution:
        raise InputError("Its header and its record type disagree on T2 or T3 mode. Export it again.")
    set_mode(mode)
    notes.append(f"The header and the record type disagree on the mode. The records are T{mode}, and were read so.")


def _record_count(path: Path, file: ptufile.PtuFile) -> int:
    return (path.stat().st_size - file.record_offset) // RECORD.itemsize


def _records(path: Path, file: ptufile.PtuFile) -> Iterator[tuple[Array, Array, Array]]:
    """Piece by piece: the raw records, the decoded ones, and their moments."""
    overflows, count = 0, _record_count(path, file)
    for first in range(0, count, PIECE):
        raw = np.fromfile(path, RECORD, min(PIECE, count - first), offset=file.record_offset + first * RECORD.itemsize)
        decoded = np.asarray(file.decode_records(np.append(raw, np.uint32(PHOTON_AT_ZERO))))
        clock = decoded["time"].astype(np.int64) + overflows
        overflows = int(clock[-1])
        yield raw, decoded[:-1], clock[:-1]


def _stream(path: Path, file: ptufile.PtuFile) -> Stream:
    has_sync_records = not file.is_t3 and file.record_type != ptufile.PtuRecordType.PicoHarpT2

    def pieces() -> Iterator[Events]:
        for raw, decoded, clock in _records(path, file):
            channel, bits = decoded["channel"], decoded["marker"]
            is_event = (channel >= 0) | (bits > 0)  # the others are overflows
            if has_sync_records:
                channel = np.where(raw >> 25 == T2_SYNC, SYNC_INPUT, channel)
            events = Events(clock, channel, bits > 0, decoded["dtime"] if file.is_t3 else None)
            yield with_markers(events.where(is_event), bits[is_event])

    return pieces


def _t2_source(stream: Stream, file: ptufile.PtuFile) -> Source:
    """A PicoHarp's sync input is its channel 0, which may as well have a detector."""
    is_picoharp, rate = file.record_type == ptufile.PtuRecordType.PicoHarpT2, file.tags.get("TTResult_SyncRate", 0)
    return Source(
        stream,
        file.global_resolution,
        has_times=False,
        sync_rate=rate if rate > 0 else None,
        sync_channel=0 if is_picoharp else SYNC_INPUT,
        divider=file.tags.get("HWSync_Divider"),
        not_photons=frozenset([SYNC_INPUT]),
        scan=scan_header(file.tags, file.global_resolution),
    )


def _check_planes(tags: dict[str, Any], request: Request) -> None:
    planes = tags.get("ImgHdr_PixZ", 1)
    if planes <= 1 and tags.get("ImgHdr_Dimensions") != 4:
        return
    stack = f"a Z-stack of {planes} planes" if planes > 1 else "a Z-stack"
    if request.frames is None and request.frames_per_image is None:
        raise InputError(f"It is {stack}, so its frames are different images. Choose one, as in frames=[0,1]")
    start, stop = request.frames or (0, 1)
    if (request.frames_per_image or stop - start) > 1:
        key = "frames_per_image" if request.frames_per_image else "frames"
        warn(f"The file is {stack}, and {key} sums several of them.")


def _with_period(recording: Recording, tags: dict[str, Any]) -> Recording:
    """Take the header's period or the sync rate's, whichever the photons fit; with neither, it stays unknown."""
    tick, stated, rate = recording.header["bin_width"], tags["MeasDesc_GlobalResolution"], tags.get("TTResult_SyncRate")
    sample, recording = look_ahead(recording)

    def fits(period: float) -> bool:
        return sample.photons(sample.time > period / tick + 1) <= STRAYS * sample.photons()

    period, doubt = stated, f"Photons lie past the header's period of {stated * 1e9:.5g} ns"
    if rate and rate > 0 and 1 / rate > 1.01 * stated and (sample.time > stated / tick + 1).any() and fits(1 / rate):
        period = 1 / rate
        recording = recording.noting(f"{doubt}; took the sync rate's {period * 1e9:.5g} ns.")
    elif not fits(stated):
        return recording.noting(f"{doubt}, so it is not used.")
    # As in the vendor's software, the bin that the period's end cuts is left out.
    stop = math.floor(period / tick + 1e-6)
    recording = recording.throughout(lambda part: part.keeping(part.time < stop, PAST_PERIOD))
    return replace(recording, header={"bin_width": tick, "period": period})
