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
from unmix_torch.io._pulses import decay_variables
from unmix_torch.io.files import captured_log
from unmix_torch.io.layouts._markers import ScanHeader, scan_by_markers
from unmix_torch.io.layouts._streams import Chunk, Stream, from_stream, scan_by_dwell, since_pulse, survey
from unmix_torch.io.layouts.frame_streams import look_ahead
from unmix_torch.io.layouts.variables import Variables
from unmix_torch.io.recording import Array, Recording, Request
from unmix_torch.io.stored import PIECE

RECORD = np.dtype("<u4")
PHOTON_AT_ZERO = 0x10000000  # in every record type; it decodes to the overflows so far
T2_SYNC = 0x40  # the seven highest bits of a sync record, which ptufile gives as a photon of channel 0
T3_BINS = 1 << 15
STRAYS = 0.01  # share of the photons that may lie past a true period


def read(path: Path, request: Request) -> Recording:
    with request.holding(_opened(path)) as file:
        tags = file.tags
        if file.is_t3:
            stream, tick, clock_unit = _t3_stream(path, file), file.tcspc_resolution, _t3_clock_unit(tags, request)
        else:
            tick = clock_unit = file.global_resolution
            stream, period = _t2_stream(path, file, request)
        found = survey(stream)
        if request.dwell is None and len(found.markers.clock) and (request.shape or _is_image(tags)):
            scan = scan_by_markers(found.markers, scan_header(tags, clock_unit), request)
        else:
            size = (tags.get("ImgHdr_PixY", 0), tags.get("ImgHdr_PixX", 0))
            scan = scan_by_dwell(
                found, replace(request, shape=request.shape or (size if min(size) > 0 else None)), clock_unit
            )
        _check_planes(tags, request)
        recording = replace(from_stream(stream, found, scan, request), header={"bin_width": tick})
        if not file.is_t3:
            return replace(recording, header={"bin_width": tick, "period": period})
        return recording if request.period else _with_period(recording, tags)


@contextmanager
def open_variables(path: Path) -> Iterator[Variables]:
    """The histogram of all photons of each channel, as of a point measurement of the pulse."""
    with _opened(path) as file:
        if not file.is_t3:
            raise InputError("This is a T2 measurement. Record the pulse in T3 mode, or save its histogram.")
        curves: dict[int, Array] = {}
        for chunk in _t3_stream(path, file)():
            for channel in np.unique(chunk.channel).tolist():
                curves[channel] = curves.get(channel, 0) + np.bincount(
                    chunk.time[chunk.channel == channel], None, T3_BINS
                )
        last = max((int(np.flatnonzero(curve)[-1]) for curve in curves.values()), default=0)
        yield decay_variables({channel: curve[: last + 1] for channel, curve in curves.items()}, file.tcspc_resolution)


def scan_header(tags: dict[str, Any], clock_unit: float) -> ScanHeader:
    """What PicoQuant's tags say of the scan. `clock_unit` is in seconds."""

    def mask(name: str) -> int:
        return 1 << int(tags[name]) - 1 if 0 < tags.get(name, 0) < 16 else 0

    return ScanHeader(
        rows=max(int(tags.get("ImgHdr_PixY", 0)), 0),
        columns=max(int(tags.get("ImgHdr_PixX", 0)), 0),
        line_start=mask("ImgHdr_LineStart"),
        line_stop=mask("ImgHdr_LineStop"),
        frame=mask("ImgHdr_Frame"),
        pixel_time=max(tags.get("ImgHdr_TimePerPixel", 0), 0) * 1e-3 / clock_unit,
        bidirectional=bool(tags.get("ImgHdr_BiDirect", 0)),
        sine=min(max(tags.get("ImgHdr_SinCorrection", 0) / 100, 0), 1),
    )


@contextmanager
def _opened(path: Path) -> Iterator[ptufile.PtuFile]:
    with captured_log("ptufile"), path.open("rb") as handle, ptufile.PtuFile(handle) as file:
        kind = file.tags["TTResultFormat_TTTRRecType"]
        if kind not in set(ptufile.PtuRecordType):
            raise InputError("Its record type is unknown. Update ptufile, or export a histogram stack.")
        if file.is_t3 != ptufile.PtuRecordType(kind).name.endswith("T3"):
            raise InputError("Its header and its record type disagree on T2 or T3 mode. Export it again.")
        if not (file.global_resolution > 0 and (file.tcspc_resolution > 0 or not file.is_t3)):
            raise InputError("Its header gives no time resolution. Export it again.")
        held, claimed = _record_count(path, file), file.tags.get("TTResult_NumberOfRecords", 0)
        if held < claimed:
            raise EOFError(f"{held:,} of {claimed:,} records")
        if 0 < claimed < held:
            warn(f"The header counts {claimed:,} records, and the file holds {held:,}; all were read.")
        yield file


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


def _chunk(decoded: Array, clock: Array, is_photon: Array, time: Array) -> Chunk:
    marks = np.flatnonzero(decoded["marker"])
    return Chunk(clock[is_photon], time, decoded["channel"][is_photon], clock[marks], decoded["marker"][marks])


def _t3_stream(path: Path, file: ptufile.PtuFile) -> Stream:
    def stream() -> Iterator[Chunk]:
        for _, decoded, clock in _records(path, file):
            is_photon = decoded["channel"] >= 0
            yield _chunk(decoded, clock, is_photon, decoded["dtime"][is_photon])

    return stream


def _t2_stream(path: Path, file: ptufile.PtuFile, request: Request) -> tuple[Stream, float]:
    """The stream and the period in seconds. Times count from the last sync record, and without any from the start."""
    on_channel_zero = file.tags["TTResultFormat_TTTRRecType"] == ptufile.PtuRecordType.PicoHarpT2

    def is_sync(raw: Array, decoded: Array) -> Array:
        return decoded["channel"] == 0 if on_channel_zero else raw >> 25 == T2_SYNC

    syncs = next(
        (at for raw, decoded, clock in _records(path, file) if len(at := clock[is_sync(raw, decoded)]) > 2), None
    )
    spacing = None if syncs is None else np.diff(syncs)
    synced = spacing is not None and np.mean(abs(spacing / np.median(spacing) - 1) < 0.01) > 0.5
    if request.period is not None:
        period = request.period / file.global_resolution
    elif spacing is not None and synced:
        period = float(spacing[abs(spacing / np.median(spacing) - 1) < 0.01].mean())
        rate = file.tags.get("TTResult_SyncRate", 0) * file.global_resolution
        period /= max(round(period * rate), 1)  # a divider passes only every so many pulses
    else:
        raise InputError(
            "This T2 measurement has no regular sync records. Give the laser's period: instrument.period=100ns"
        )

    def stream() -> Iterator[Chunk]:
        latest = 0 if syncs is None or not synced else int(syncs[0] - math.ceil(syncs[0] / period) * period)
        for raw, decoded, clock in _records(path, file):
            sync = is_sync(raw, decoded) if synced or not on_channel_zero else np.zeros(len(raw), bool)
            is_photon = (decoded["channel"] >= 0) & ~sync
            pulses = np.append(latest, clock[sync & synced])
            latest, moments = pulses[-1], clock[is_photon]
            lag = moments - pulses[np.maximum(pulses.searchsorted(moments, "right") - 1, 0)]
            yield _chunk(decoded, clock, is_photon, since_pulse(lag, period))

    return stream, period * file.global_resolution


def _t3_clock_unit(tags: dict[str, Any], request: Request) -> float:
    """T3 records count pulses."""
    return request.period or tags["MeasDesc_GlobalResolution"]


def _is_image(tags: dict[str, Any]) -> bool:
    return tags.get("Measurement_SubMode") == 3 and tags.get("ImgHdr_Dimensions", 3) >= 3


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
