"""Streams of photons: time tags, PicoQuant records and Photon-HDF5, laid out here bit by bit."""

import re
import struct
import warnings

import h5py
import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from unmix_torch import InputError, UnmixWarning
from unmix_torch.io import load, stored
from unmix_torch.io.frames import FrameSource
from unmix_torch.io.readers import picoquant

pytestmark = pytest.mark.filterwarnings("error")

PULSES, FLYBACK, TICK, BINS = 100, 150, 25e-12, 200  # pulses a pixel and between lines; seconds; ticks a period
START, STOP, FRAME = 1, 2, 4
MARKER, SYNC = -1, -2


def record_scan(photons, frames=3, flyback=FLYBACK, bits=(START, STOP, FRAME), pause=0):
    """Rows of (pulse, tick or marker bits, channel or MARKER). The photons are dealt out among the frames."""
    frame = np.arange(len(photons.row)) % frames
    line_time = 7 * PULSES + flyback

    def line_start(frame, row):
        return 30 + (frame * 5 + row) * line_time + frame * pause

    pulse = (
        line_start(frame, photons.row) + photons.col * PULSES + np.random.default_rng(0).integers(0, PULSES, len(frame))
    )
    marks = []
    for at, row in np.ndindex(frames, 5):
        begin = line_start(at, row)
        marks += [(begin, bits[0]), (begin + 7 * PULSES, bits[1])] + [(begin + 7 * PULSES, bits[2])] * (row == 4)
    rows = [(moment, bit, MARKER) for moment, bit in marks if bit] + list(
        zip(pulse, photons.time, 0 * frame, strict=True)
    )
    return sorted(rows, key=lambda row: row[0])


def write_ptu(path, rows, mode=3, **changes):
    """MultiHarp records. In T2 mode the moments are in ticks, and a row of the channel SYNC is a laser pulse."""
    tags = {
        "Measurement_Mode": mode,
        "Measurement_SubMode": 3,
        "MeasDesc_GlobalResolution": TICK * (BINS if mode == 3 else 1),
        "MeasDesc_Resolution": TICK,
        "TTResult_SyncRate": round(1 / (TICK * BINS)),
        "TTResultFormat_TTTRRecType": 0x00010007 | mode << 8,
        "TTResultFormat_BitsPerRecord": 32,
        "ImgHdr_Dimensions": 3,
        "ImgHdr_PixX": 7,
        "ImgHdr_PixY": 5,
        "ImgHdr_TimePerPixel": PULSES * BINS * TICK * 1e3,
        "ImgHdr_LineStart": 1,
        "ImgHdr_LineStop": 2,
        "ImgHdr_Frame": 3,
    }
    records, laps, wrap = [], 0, 1 << (10 if mode == 3 else 25)
    for moment, value, channel in rows:
        if moment // wrap > laps:
            records.append(0x7F << 25 | moment // wrap - laps)
            laps = moment // wrap
        head = {MARKER: 0x40 | value, SYNC: 0x40}.get(channel, channel)
        records.append(head << 25 | (value << 10 if mode == 3 and channel >= 0 else 0) | moment % wrap)
    header = b"PQTTTR\0\0" + b"1.0.00\0\0"
    for name, value in (tags | {"TTResult_NumberOfRecords": len(records)} | changes).items():
        if value is not None:
            kind, form = (0x20000008, "d") if isinstance(value, float) else (0x10000008, "q")
            header += struct.pack(f"<32siI{form}", name.encode(), -1, kind, value)
    path.write_bytes(
        header + struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0) + np.array(records, "<u4").tobytes()
    )
    return path


@pytest.mark.parametrize(
    ("scan", "tags", "note"),
    [
        ({}, {}, "Summed 3 of 3"),
        ({"flyback": 0}, {}, "Summed 3 of 3"),
        ({}, {"MeasDesc_GlobalResolution": 2e-9}, "sync rate's 5 ns"),
        ({}, {"MeasDesc_GlobalResolution": 2e-9, "TTResult_SyncRate": 0}, "not used"),
        ({}, {"ImgHdr_TimePerPixel": 2.5e-4}, "2 times the header's pixel time"),
        ({}, {"ImgHdr_TimePerPixel": None}, "Summed"),
        ({}, {"ImgHdr_PixY": 4}, "5 lines, not the header's 4"),
        ({"frames": 1}, {"ImgHdr_PixY": 4}, "5 lines, not the header's 4"),
        ({}, {"ImgHdr_PixY": 8}, "5 lines, not the header's 8"),
        ({}, {"ImgHdr_Frame": 4}, "frame 3"),
        ({"bits": (START, STOP, 0)}, {}, "every 5 lines"),
        ({"bits": (START, STOP, 0), "pause": 3000, "frames": 4}, {"ImgHdr_PixY": 4}, "5 lines"),
        ({"bits": (START, 0, FRAME)}, {}, "No marker ends a line"),
        ({"bits": (START, START, FRAME)}, {"ImgHdr_LineStop": 1}, "Summed 3 of 3"),
        ({}, {"ImgHdr_LineStop": 1}, "line start 1, line stop 2, frame 3"),
        ({}, {"ImgHdr_LineStart": 2}, "line start 1, line stop 2, frame 3"),
        ({}, {"ImgHdr_LineStart": 3}, "line start 1, line stop 2, frame 3"),
        ({}, {"ImgHdr_LineStop": 3}, "line start 1, line stop 2, frame 3"),
        ({}, {"ImgHdr_Frame": 1}, "line start 1, line stop 2, frame 3"),
        ({"flyback": 0}, {"ImgHdr_Frame": 2}, "line start 1, line stop 2, frame 3"),
        ({"flyback": 0}, {"ImgHdr_LineStart": 2}, "line start 1, line stop 2, frame 3"),
        ({}, {"ImgHdr_LineStart": 2, "ImgHdr_LineStop": 1}, "line start 1, line stop 2, frame 3"),
        ({}, dict.fromkeys(["ImgHdr_LineStart", "ImgHdr_LineStop", "ImgHdr_Frame"]), "line start 1, line stop 2"),
    ],
)
def test_the_records_overrule_the_header(photons, tmp_path, monkeypatch, scan, tags, note):
    monkeypatch.setattr(picoquant, "PIECE", 37)
    capture = load(write_ptu(tmp_path / "a.ptu", record_scan(photons, **scan), **tags))
    photons.check(capture)
    assert note in " ".join(capture.notes) and capture.notes[-1] == f"Read all {len(photons.row)} photons."


@given(st.integers(0, 100), st.integers(250, 400), st.sampled_from([None, (0, 1), (1, 2)]), st.booleans())
def test_every_photon_is_accounted_for(photons, tmp_path_factory, first, stop, frames, cropped):
    strays = [(moment, 5, moment % 2) for moment in range(0, 12000, 397)]
    rows = sorted(record_scan(photons) + strays, key=lambda row: row[0])[first:stop]
    path = write_ptu(tmp_path_factory.getbasetemp() / "cut.ptu", rows)
    with warnings.catch_warnings(action="ignore", category=UnmixWarning):
        capture = load(path, channel=0, frames=frames, crop=(1, 4, 0, 5) if cropped else None, gate=("0.5ns", "4ns"))
    read, total, *left_out = map(int, re.findall(r"\d+", capture.notes[-1]))
    assert read == capture.photons and total == read + sum(left_out) == sum(row[2] >= 0 for row in rows)


def test_frames_of_a_recording_that_began_within_one(photons, tmp_path):
    rows = record_scan(photons)
    path = write_ptu(tmp_path / "a.ptu", [row for row in rows if row[0] >= 30 + 2 * (7 * PULSES + FLYBACK)])
    counts = np.zeros((3, 5, 7), int)
    np.add.at(counts, (np.arange(len(photons.row)) % 3, photons.row, photons.col), 1)
    counts[0, :2] = 0
    with pytest.warns(UnmixWarning, match=f"{counts[0].sum()} in unfinished frames"):
        np.testing.assert_array_equal(load(path).counts, counts[1:].sum(0))
    with pytest.warns(UnmixWarning, match="exposed for longer"):
        np.testing.assert_array_equal(load(path, frames=(0, 2)).counts, counts[:2].sum(0))


def test_records_beyond_the_headers_count_are_read(photons, tmp_path):
    with pytest.warns(UnmixWarning, match="header counts 90 records"):
        photons.check(load(write_ptu(tmp_path / "a.ptu", record_scan(photons), TTResult_NumberOfRecords=90)))


@pytest.mark.parametrize("dimensions", [3, 4])
def test_a_z_stack_is_not_summed(photons, tmp_path, dimensions):
    path = write_ptu(tmp_path / "a.ptu", record_scan(photons), ImgHdr_PixZ=3, ImgHdr_Dimensions=dimensions)
    with pytest.raises(InputError, match=r"Z-stack of 3 planes.*frames=\[0,1\]$"):
        load(path)
    np.testing.assert_array_equal(sum(load(path, frames=(z, z + 1)).counts for z in range(3)), photons.cube.sum(2))


@pytest.mark.parametrize("divider", [1, 8, None])
def test_t2_records(photons, tmp_path, monkeypatch, divider):
    monkeypatch.setattr(picoquant, "PIECE", 500)
    first = (1 << 25) // BINS * BINS - 4000 * BINS + (77 if divider else 0)  # the clock overflows on the way
    rows = [(first + pulse * BINS + value * (kind >= 0), value, kind) for pulse, value, kind in record_scan(photons)]
    rows += [(first + pulse * BINS, 0, SYNC) for pulse in (range(0, 13000, divider) if divider else ())]
    path = write_ptu(tmp_path / "a.ptu", sorted(rows, key=lambda row: row[::2]), mode=2)
    if not divider:
        with pytest.raises(InputError, match="no regular sync.*instrument.period="):
            load(path)
    capture = load(path, period=None if divider else "5ns")
    photons.check(capture)
    assert (capture.instrument.bin_width, capture.instrument.period) == pytest.approx((TICK, 5e-9), rel=1e-9, abs=0)


def test_t2_records_of_a_picoharp(photons, tmp_path):
    """Its sync input is channel 0, and a record is four bits of channel above the moment."""
    tags = time_tags(photons)
    moments = np.concatenate([np.arange(0, tags[-1], BINS), tags]) + 9
    records = (moments | (np.arange(len(moments)) >= len(moments) - len(tags)) << 28)[moments.argsort(kind="stable")]
    path = write_ptu(tmp_path / "a.ptu", [], mode=2, TTResultFormat_TTTRRecType=0x00010203, Measurement_SubMode=0)
    path.write_bytes(path.read_bytes() + records.astype("<u4").tobytes())
    photons.check(load(path, dwell=PULSES * BINS * TICK))


def time_tags(photons, frames=2, period=BINS, scan="rows"):
    visit = photons.col * 5 + photons.row if scan == "columns" else photons.row * 7 + photons.col
    pulse = (np.arange(len(visit)) % frames * 35 + visit) * PULSES + np.random.default_rng(0).integers(
        1, 99, len(visit)
    )
    return np.sort(np.ceil(pulse * period - 0.5).astype(np.int64) + photons.time)


TAG_KEYS = {"shape": (5, 7), "dwell": "500ns", "period": "5ns", "bin_width": "25ps"}


@pytest.mark.parametrize("form", ["memory", "npy", "doubles", "seconds", "lines", "table"])
def test_time_tags(photons, tmp_path, monkeypatch, form):
    monkeypatch.setattr(stored, "PIECE", 64)
    tags, path = time_tags(photons, scan="columns"), tmp_path / ("a.csv" if form in ("lines", "table") else "a.npz")
    {
        "memory": lambda: None,
        "npy": lambda: np.savez(path, stream=tags[None].astype(np.uint64), gain=3),
        "doubles": lambda: np.savez(path, timestamps=tags.astype(float), channel=tags * 0 + 2),
        "seconds": lambda: np.savez(path, time_s=(tags + 0.5) * TICK),
        "lines": lambda: np.savetxt(path, tags, fmt="%d", header="Run 3\n", comments=""),
        "table": lambda: path.write_text(
            "Kanal;Time tag (ns)\n" + "".join(f"1;{t / 40:.4f}\n" for t in tags + 0.5).replace(".", ",")
        ),
    }[form]()
    photons.check(load(tags if form == "memory" else path, scan="columns", **TAG_KEYS))


def test_a_period_that_is_no_whole_number_of_ticks(photons):
    period = 201.37
    keys = TAG_KEYS | {"period": period * TICK, "dwell": PULSES * period * TICK}
    capture = load(time_tags(photons, period=period), **keys)
    np.testing.assert_array_equal(capture.counts, photons.cube.sum(2))
    assert abs(capture.ticks.numpy() + capture.origin - np.concatenate(photons.cells.ravel())).max() <= 1


def test_time_tags_that_do_not_fit_their_keys(photons):
    tags = time_tags(photons)
    with pytest.warns(UnmixWarning, match="unfinished frames"):
        assert load(tags[:-60], **TAG_KEYS).photons == (len(tags) + 1) // 2
    with pytest.warns(UnmixWarning, match="Check dwell"):
        load(tags, **TAG_KEYS | {"dwell": "5us"})
    with pytest.warns(UnmixWarning, match="start with it"):
        load(tags + 10**15, **TAG_KEYS)
    for source, keys, message in [
        (tags, {"bin_width": "25ps"}, "time tags.*dwell="),
        (scipy.sparse.csr_array(tags[None]), TAG_KEYS, "dense vector"),
        (tags, TAG_KEYS | {"shape": None}, r"shape=\["),
        (tags, TAG_KEYS | {"period": None}, "instrument.period="),
        (tags, TAG_KEYS | {"dwell": 1e-20}, "limit"),
        (np.float32(tags + 10**9), TAG_KEYS, "lost their last digits"),
        (np.uint32(tags * 5000), TAG_KEYS, "overflow"),
    ]:
        with pytest.raises(InputError, match=message):
            load(source, **keys)


def write_photon_hdf5(path, spots, **setup):
    with h5py.File(path, "w") as file:
        for at, arrays in enumerate(spots):
            group = file.create_group("photon_data" + (str(at) if len(spots) > 1 else ""))
            specs = {"timestamps_specs/timestamps_unit": 5e-9, "nanotimes_specs/tcspc_unit": TICK}
            group.update(specs | {"measurement_specs/laser_repetition_rate": 2e8} if "nanotimes" in arrays else {})
            group.update(arrays)
        file.update({f"setup/{name}": value for name, value in setup.items()})
    return path


def test_photon_hdf5_of_a_detector_array(photons, tmp_path):
    ids = np.random.default_rng(0).permutation(35) + 3
    detector = ids[photons.row * 7 + photons.col]
    arrays = {"timestamps": np.arange(len(detector)), "nanotimes": photons.time, "detectors": detector}
    row, col = np.divmod(np.arange(35), 7)
    setup = {"detectors/id": ids, "detectors/position": np.c_[col, row]}
    capture = load(write_photon_hdf5(tmp_path / "a.h5", [arrays], **setup))
    photons.check(capture)
    assert (capture.instrument.bin_width, capture.instrument.period) == (TICK, 5e-9)
    spots = [{"timestamps": np.arange(len(cell)), "nanotimes": cell} for cell in photons.cells.T.ravel()]
    photons.check(load(write_photon_hdf5(tmp_path / "b.hdf5", spots), shape=(5, 7), scan="columns"))


def test_photon_hdf5_of_a_scan(photons, tmp_path):
    pulse, tick = np.divmod(time_tags(photons), BINS)
    path = write_photon_hdf5(tmp_path / "a.h5", [{"timestamps": pulse, "nanotimes": tick}])
    with pytest.raises(InputError, match="dwell="):
        load(path)
    photons.check(load(path, shape=(5, 7), dwell="500ns"))

    arrays = {"timestamps": time_tags(photons), "timestamps_specs/timestamps_unit": TICK}
    photons.check(load(write_photon_hdf5(path, [arrays], laser_repetition_rates=[2e8]), shape=(5, 7), dwell="500ns"))

    pulse, value, kind = np.array(record_scan(photons)).T
    arrays = {"timestamps": pulse, "nanotimes": value, "detectors": np.where(kind == MARKER, 20 - value, 0)}
    arrays["measurement_specs/detectors_specs/non_photon_id1"] = [16, 18, 19]
    photons.check(load(write_photon_hdf5(path, [arrays]), shape=(5, 7)))
    with h5py.File(write_photon_hdf5(path, [arrays]), "a") as file:  # as phconvert keeps a PicoQuant header
        file["photon_data/detectors"][:] = np.where(kind == MARKER, 16 + value, 0)
        file["photon_data/measurement_specs/detectors_specs/non_photon_id1"][:] = [17, 18, 20]
        tags = {"PixX": 7, "PixY": 5, "LineStart": 1, "LineStop": 2, "Frame": 3}
        file.update({f"user/picoquant/tags/ImgHdr_{name}/value": value for name, value in tags.items()})
    photons.check(load(path))


def test_a_movie_of_a_scan_has_its_whole_frames(photons, tmp_path, monkeypatch):
    monkeypatch.setattr(picoquant, "PIECE", 37)
    monkeypatch.setattr("unmix_torch.io.layouts.frame_streams.SAMPLE_EVENTS", 1)
    rows = record_scan(photons, frames=5)
    path = write_ptu(tmp_path / "a.ptu", [row for row in rows if row[0] >= 30 + 2 * (7 * PULSES + FLYBACK)])
    counts = np.zeros((5, 5, 7), int)
    np.add.at(counts, (np.arange(len(photons.row)) % 5, photons.row, photons.col), 1)
    with pytest.warns(UnmixWarning, match="1 unfinished frame"):
        footage = FrameSource(path, 2, {}, None)
    found = [np.bincount(image.pixel, minlength=35).reshape(5, 7) for image in footage.images]
    np.testing.assert_array_equal(found, [counts[1:3].sum(0), counts[3:].sum(0)])
    assert footage.first_frame == 1 and footage.blank.instrument.period == pytest.approx(TICK * BINS)
