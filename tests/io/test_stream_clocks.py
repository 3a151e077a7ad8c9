"""The laser's clock, the scanner's markers and the jumps of a stream, on scans whose every photon is known."""

import re
import struct
import sys
import warnings
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import unmix_torch as ut
from unmix_torch import InputError, UnmixWarning
from unmix_torch.io import load, stored
from unmix_torch.io.auxiliary import read_pulse
from unmix_torch.io.layouts._streams.source import last_before

from .test_streams import MARKER, SYNC, write_photon_hdf5, write_ptu

pytestmark = pytest.mark.filterwarnings("error")

TICK, PERIOD, PULSES = 25e-12, 200, 100  # seconds; ticks; laser pulses a pixel. As in `write_ptu`
DWELL = PULSES * PERIOD * TICK
DETECTOR, LASER = 1, 7


def scan(shape=(6, 8), frames=1, flyback=0, delays=None, signal=12, serpentine=False, seed=0):
    """Photons, each with its pulse, its ticks after that pulse and its pixel; and the pulses of the markers."""
    rng, (rows, columns) = np.random.default_rng(seed), shape
    row, col = np.indices(shape)
    delays = np.where(row / rows + col / columns < 0.9, 45, 118) + 3 * (col % 3) if delays is None else delays
    line_start = 5 * (flyback > 0) + np.arange(frames * rows) * (columns * PULSES + flyback)
    pixel_start = (line_start[:, None] + PULSES * np.arange(columns)).ravel()
    visit = np.arange(len(pixel_start)).repeat(rng.poisson(signal + 2, len(pixel_start)))
    row, col = np.divmod(visit % (rows * columns), columns)
    col = np.where(serpentine & (row % 2 == 1), columns - 1 - col, col)
    is_signal = rng.random(len(visit)) < signal / (signal + 2)
    time = np.where(is_signal, np.rint(rng.normal(delays[row, col], 2)), rng.integers(10, 190, len(visit))).astype(int)
    pulse = pixel_start[visit] + rng.integers(3, PULSES - 3, len(visit))
    marks = {"pixel": pixel_start, "line_start": line_start, "line_stop": line_start + columns * PULSES}
    marks["frame"] = line_start[::rows]

    def check(capture, ticks=0, lost=0):
        """Each photon is in its pixel, and within so many `ticks` of its time."""
        assert capture.shape == shape and len(time) - lost <= capture.photons <= len(time)
        read_row, read_col, read_time = (each.numpy() for each in capture.events())
        for pixel in np.ndindex(shape):
            read = read_time[(read_row == pixel[0]) & (read_col == pixel[1])]
            true = np.sort(time[(row == pixel[0]) & (col == pixel[1])])
            errors = read - true if len(read) == len(true) else abs(read[:, None] - true).min(1)
            assert len(true) - lost <= len(read) <= len(true) and abs(errors).max(initial=0) <= ticks, pixel

    pulses = line_start[-1] + columns * PULSES + 1
    return SimpleNamespace(shape=shape, pulse=pulse, time=time, marks=marks, pulses=pulses, check=check)


def table(channels):
    """Time tags in the order of their moments, from the moments of each channel."""
    moments = np.concatenate([*channels.values()]).astype(np.int64)
    channel = np.repeat([*channels], [len(each) for each in channels.values()])
    order = moments.argsort(kind="stable")
    return {"timestamps": moments[order], "channel": channel[order]}


def laser_of(drawn, error=30e-6, wander=0.0):
    """The moment of each pulse of a laser whose rate is off, and wanders."""
    periods = PERIOD * (1 + error + wander * np.sin(np.arange(drawn.pulses) / 250))
    return np.rint(37 + periods.cumsum() - periods[0]).astype(np.int64)


def load_tags(channels, drawn, **keys):
    return load(table(channels), **{"shape": drawn.shape, "dwell": DWELL, "bin_width": TICK} | keys)


@settings(max_examples=15)
@given(
    divider=st.sampled_from([1, 2, 3, 8, 25]),
    wander=st.sampled_from([0, 2e-3]),
    faults=st.sets(st.sampled_from(["missed", "doubled", "spurious", "late start"])),
    keys=st.sampled_from([{}, {"period": "5ns"}, {"sync_channel": LASER}, {"channel": DETECTOR}]),
    piece=st.sampled_from([150, 1 << 17]),
)
def test_each_photon_is_timed_from_its_own_pulse(divider, wander, faults, keys, piece):
    drawn, rng = scan(), np.random.default_rng(1)
    laser = laser_of(drawn, wander=wander)
    syncs = laser[::divider][2 * ("late start" in faults) :]
    syncs = syncs[rng.random(len(syncs)) > 0.05 * ("missed" in faults)]
    ringing = syncs[rng.random(len(syncs)) < 0.1 * ("doubled" in faults)] + 9
    spurious = syncs[10:-10:50][: 99 * ("spurious" in faults)] + int(0.7 * divider * PERIOD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(stored, "PIECE", piece)
        channels = {DETECTOR: laser[drawn.pulse] + drawn.time, LASER: np.concatenate([syncs, ringing, spurious])}
        capture = load_tags(channels, drawn, **keys)
    drawn.check(capture, ticks=2)
    assert capture.instrument.period == pytest.approx(5e-9, rel=1e-3)


def test_a_sync_whose_every_pulse_rings_and_whose_channels_are_stored_apart():
    drawn = scan()
    laser = laser_of(drawn)
    moments = [np.sort(laser[drawn.pulse] + drawn.time), np.sort(np.append(laser[::4], laser[::4] + 30))]
    columns = {"time_ps": 25 * np.concatenate(moments), "channel": np.repeat([1, -2], [*map(len, moments)])}
    drawn.check(load(columns, shape=drawn.shape, dwell=DWELL, bin_width=TICK), ticks=1)


@pytest.mark.parametrize("divider", [1, 4])
def test_two_surfaces_half_a_period_apart_are_no_divider(divider):
    drawn = scan(delays=np.where(np.indices((6, 8))[0] < 3, 40, 140), signal=20)
    laser = laser_of(drawn)
    drawn.check(load_tags({DETECTOR: laser[drawn.pulse] + drawn.time, LASER: laser[::divider]}, drawn), ticks=1)


def test_a_detector_that_fires_at_every_pulse_is_no_sync():
    drawn, rng = scan(), np.random.default_rng(0)
    pulses = PERIOD * np.arange(drawn.pulses - 1)
    dim, bright = PERIOD * drawn.pulse + drawn.time, pulses + np.rint(rng.normal(70, 5, len(pulses)))
    drawn.check(load_tags({0: bright, 1: dim}, drawn, period="5ns", channel=1))
    with pytest.raises(InputError, match=r"\[0, 1\]; choose one"):
        load_tags({0: bright, 1: dim}, drawn, period="5ns")
    for channels in ({0: bright, LASER: pulses}, {0: bright}, {0: pulses + 70}):
        capture = load_tags(channels, drawn, period="5ns")
        assert (capture.counts == PULSES).all() and (capture.ticks + capture.origin).median() == 70


def test_two_detectors_and_a_sync_in_seconds():
    first, second = scan(), scan(seed=1)
    laser = laser_of(first)
    tags = table({0: laser[::4], 1: laser[first.pulse] + first.time, 2: laser[second.pulse] + second.time})
    columns, keys = {"time_s": tags["timestamps"] * TICK, "channel": tags["channel"]}, {"shape": (6, 8), "dwell": DWELL}
    with pytest.raises(InputError, match=r"\[1, 2\]; choose one"):
        load(columns, **keys)
    second.check(load(columns, channel=2, bin_width=TICK, **keys), ticks=1)


def test_keys_that_contradict_the_sync_are_named():
    drawn = scan()
    laser = laser_of(drawn)
    channels = {DETECTOR: laser[drawn.pulse] + drawn.time, LASER: laser[::8]}
    for keys, message in [
        ({"sync_channel": 3}, "no events. The channels are 1, 7"),
        ({"sync_channel": DETECTOR}, "not periodic.*Try sync_channel=7$"),
        ({"sync_channel": LASER, "channel": LASER}, "both"),
    ]:
        with pytest.raises(InputError, match=message):
            load_tags(channels, drawn, **keys)
    for period in ("40ns", "6ns"):
        with pytest.warns(UnmixWarning, match=r"does not fit the syncs.*period=5\.000\d*ns$"):
            load_tags(channels, drawn, period=period)


def test_photons_far_from_any_sync_are_left_out():
    drawn = scan()
    laser = laser_of(drawn)
    with pytest.warns(UnmixWarning, match="with no sync near them"):
        capture = load_tags({DETECTOR: laser[drawn.pulse] + drawn.time, LASER: laser[:3000]}, drawn)
    drawn.check(capture, ticks=2, lost=np.count_nonzero(drawn.pulse > 3000))


@pytest.mark.parametrize("form", ["sync records", "input", "photon-hdf5"])
def test_a_sync_and_markers_in_the_vendors_files(tmp_path, form):
    drawn = scan(frames=2, flyback=130)
    laser = laser_of(drawn, wander=1e-3)
    marks = {1 << bit: laser[drawn.marks[role]] for bit, role in enumerate(["line_start", "line_stop", "frame"])}
    photons = laser[drawn.pulse] + drawn.time
    if form == "photon-hdf5":
        tags = table({0: photons, 64: laser[::8]} | {64 + bit: moments for bit, moments in marks.items()})
        arrays = {"timestamps": tags["timestamps"], "detectors": tags["channel"]}
        arrays["timestamps_specs/timestamps_unit"] = TICK
        arrays["measurement_specs/detectors_specs/non_photon_id1"] = [64, 65, 66, 68]
        path = write_photon_hdf5(tmp_path / "a.h5", [arrays])
    else:
        rows = [(moment, 0, 0) for moment in photons]
        rows += [(moment, 0, SYNC if form == "sync records" else 2) for moment in laser[::8]]
        rows += [(moment, bit, MARKER) for bit, moments in marks.items() for moment in moments]
        path = write_ptu(tmp_path / "a.ptu", sorted(rows), mode=2, TTResult_SyncRate=0, ImgHdr_TimePerPixel=None)
    drawn.check(load(path, shape=drawn.shape), ticks=1)
    movie = ut.reconstruct_movie(path, ut.Pixelwise(), shape=drawn.shape, pulse_sigma="50ps", background=2)
    assert movie.images == 2 and movie.instrument.period == pytest.approx(5e-9, rel=1e-3)


@pytest.mark.parametrize("error", [40e-6, -3e-3])
def test_without_a_sync_a_drift_is_named_with_the_period_that_cures_it(error):
    drawn = scan(shape=(12, 8))
    photons = laser_of(drawn, error)[drawn.pulse] - 37 + drawn.time
    keys = {"dwell": DWELL * (1 + error)}
    with pytest.warns(UnmixWarning, match="drift steadily") as caught:
        load_tags({0: photons}, drawn, period="5ns", **keys)
    cure = re.search(r"period=(\S+)$", str(caught[0].message))[1]
    drawn.check(load_tags({0: photons}, drawn, period=cure, **keys), ticks=2)


@pytest.mark.parametrize(("frames", "slopes"), [(1, (0, 0)), (1, (12, 0)), (1, (0, 12)), (3, (12, 0)), (3, (6, 9))])
def test_a_tilted_wall_is_no_drift(frames, slopes):
    """In a single frame, a tilt along both axes gives the very photons that a drift does."""
    drawn = scan(shape=(12, 8), frames=frames, delays=25 + np.tensordot(slopes, np.indices((12, 8)), 1))
    drawn.check(load_tags({0: PERIOD * drawn.pulse + drawn.time}, drawn, period="5ns"))


def write_scan(path, drawn, ids, declared=True, change=lambda timestamps: timestamps):
    """Photon-HDF5 with nanotimes. `ids` gives the ID of each marker, or the pulses of each ID."""
    marks = {ids[role]: drawn.marks[role] for role in ids} if set(ids) <= set(drawn.marks) else ids
    pulse = np.concatenate([*marks.values(), drawn.pulse])
    detectors = np.repeat([*marks, 0], [*map(len, marks.values()), len(drawn.pulse)])
    time, order = np.append(np.zeros(len(pulse) - len(drawn.time), int), drawn.time), pulse.argsort(kind="stable")
    arrays = {"timestamps": change(pulse[order]), "nanotimes": time[order], "detectors": detectors[order]}
    if declared and marks:
        arrays["measurement_specs/detectors_specs/non_photon_id1"] = list(marks)
    return write_photon_hdf5(path, [arrays])


MARKER_SETS = [
    ["pixel"],
    ["pixel", "line_start"],
    ["pixel", "line_stop"],
    ["pixel", "frame"],
    ["pixel", "line_start", "frame"],
    ["pixel", "line_start", "line_stop", "frame"],
    ["line_start", "line_stop"],
    ["line_start", "line_stop", "frame"],
]


@pytest.mark.parametrize("roles", MARKER_SETS, ids="+".join)
@settings(max_examples=8)
@given(
    shape=st.sampled_from([(6, 8), (7, 7), (9, 5)]),
    frames=st.integers(1, 3),
    flyback=st.sampled_from([0, 30, 100, 170]),
    numbers=st.permutations([3, 9, 12, 200]),
    declared=st.booleans(),
    serpentine=st.booleans(),
)
def test_markers_are_told_apart(tmp_path_factory, roles, shape, frames, flyback, numbers, declared, serpentine):
    drawn = scan(shape, frames, flyback, serpentine=serpentine)
    ids = dict(zip(roles, numbers, strict=False))
    path = write_scan(tmp_path_factory.getbasetemp() / "scan.h5", drawn, ids, declared)
    for markers in (None, ids):
        drawn.check(load(path, shape=shape, scan="serpentine" if serpentine else None, markers=markers))


@pytest.mark.parametrize(
    "roles", [["pixel"], ["pixel", "line_start", "frame"], ["line_start", "line_stop", "frame", "pixel"]]
)
def test_a_pixel_clock_that_the_header_calls_a_line_start_or_omits(tmp_path, roles):
    drawn = scan(frames=2, flyback=170)
    rows = [(moment, 1 << bit, MARKER) for bit, role in enumerate(roles) for moment in drawn.marks[role]]
    rows += zip(drawn.pulse, drawn.time, 0 * drawn.time, strict=True)
    drawn.check(load(write_ptu(tmp_path / "a.ptu", sorted(rows), ImgHdr_PixX=8, ImgHdr_PixY=6)))


def test_a_line_marker_is_not_taken_for_a_pixel_clock(tmp_path):
    """Eight frames of six lines have as many markers as one frame has pixels."""
    drawn = scan(frames=8)
    drawn.check(load(write_scan(tmp_path / "a.h5", drawn, {"line_start": 1}), shape=(6, 8)))


def test_where_the_photons_do_not_decide_the_key_is_offered(tmp_path, offers):
    drawn = scan(frames=2, delays=np.full((6, 8), 70))
    path = write_scan(tmp_path / "a.h5", drawn, {"pixel": 5})
    with pytest.raises(InputError, match="pixel:5}' or 'markers={line_start:5}"):
        load(path, shape=(6, 8))
    drawn.check(load(path, shape=(6, 8), markers={"pixel": 5}))
    for keys, message in [
        ({"markers": {"pixel": 6}}, "96 of number 5"),
        ({"markers": {"pixel": 5}, "dwell": 1}, "both"),
    ]:
        with pytest.raises(InputError, match=message):
            load(path, shape=(6, 8), **keys)


@pytest.mark.parametrize("with_lines", [True, False])
def test_a_pixel_clock_with_missed_and_doubled_markers(tmp_path, with_lines):
    drawn = scan(frames=2, flyback=170)
    pixel = np.append(np.delete(drawn.marks["pixel"], [11, 60]), drawn.marks["pixel"][[20, 33, 70]] + 1)
    ids = {1: pixel} | ({2: drawn.marks["line_start"]} if with_lines else {})
    drawn.check(load(write_scan(tmp_path / "a.h5", drawn, ids), shape=(6, 8)))


def test_a_pixel_clock_places_the_photons_of_an_uneven_scan(tmp_path):
    drawn = scan(flyback=400)

    def uneven(pulse):  # as a resonant mirror, which is slow at the ends of a line
        return np.rint(
            10 * pulse + 380 * np.sin((pulse - 5) % 1200 / 800 * 2 * np.pi) * ((pulse - 5) % 1200 < 800)
        ).astype(int)

    path = write_scan(tmp_path / "a.h5", drawn, {"pixel": 1, "line_start": 2, "line_stop": 4}, change=uneven)
    drawn.check(load(path, shape=(6, 8)))


@pytest.mark.parametrize("flag", [0, 16, 64])
@pytest.mark.parametrize("roles", [["line_start", "line_stop", "frame"], ["pixel", "line_start", "frame"]])
def test_markers_that_come_at_once_in_one_record(tmp_path, flag, roles):
    drawn = scan(frames=3, flyback=170)
    bits = np.zeros(drawn.pulses, int)
    for bit, role in enumerate(roles):
        bits[drawn.marks[role]] |= 1 << bit
    ids = {flag + int(value): np.flatnonzero(bits == value) for value in np.unique(bits)[1:]}
    drawn.check(load(write_scan(tmp_path / "a.h5", drawn, ids), shape=(6, 8)))


@pytest.mark.parametrize("roles", MARKER_SETS[1::3], ids="+".join)
@pytest.mark.parametrize("has_sync", [True, False])
def test_markers_on_the_inputs_of_a_time_tagger(roles, has_sync):
    drawn = scan(frames=2, flyback=170)
    laser = laser_of(drawn) if has_sync else PERIOD * np.arange(drawn.pulses)
    channels = {DETECTOR: laser[drawn.pulse] + drawn.time} | ({LASER: laser[::4]} if has_sync else {})
    channels |= {2 + index: laser[drawn.marks[role]] for index, role in enumerate(roles)}
    drawn.check(load_tags(channels, drawn, dwell=None, period="5ns"), ticks=1)


@given(st.lists(st.integers(0, 20), min_size=1), st.lists(st.integers(-2, 22)), st.booleans())
def test_the_last_mark_before_each_moment(marks, moments, in_order):
    marks, moments = sorted(marks), sorted(moments) if in_order else moments
    plain = [max(sum(mark <= moment for mark in marks) - 1, 0) for moment in moments]
    assert last_before(np.array(marks), np.array(moments, int)).tolist() == plain


def jumping(size, start, stop=None):
    def change(timestamps):
        timestamps[start:stop] += size
        return timestamps

    return change


@pytest.mark.parametrize(
    ("size", "events"),
    [(2**24, (300, None)), (-(2**12), (900, None)), (2**32, (300, 301)), (1_234_567, (300, 302)), (-3000, (900, 901))],
)
@pytest.mark.parametrize("ids", [{}, {"line_start": 1, "line_stop": 2}, {"pixel": 1}], ids=str)
def test_a_jump_of_the_clock_is_undone(tmp_path, size, events, ids):
    drawn = scan(frames=2)
    path = write_scan(tmp_path / "a.h5", drawn, ids, change=jumping(size, *events))
    capture = load(path, shape=(6, 8), dwell=None if ids else DWELL)
    assert "The clock jumps" in capture.notes[0]
    stray = 0 if abs(size).bit_count() == 1 else 2  # their moments are lost, so they may go to the pixel before
    assert capture.photons == len(drawn.time)
    if not stray:
        drawn.check(capture)
    clean = load(write_scan(path, drawn, ids), shape=(6, 8), dwell=None if ids else DWELL)
    assert (capture.counts - clean.counts).abs().sum() <= 2 * stray


@pytest.mark.parametrize("events", [(0, 1), (-1, None)])
def test_a_stray_first_or_last_stamp_makes_no_frames(tmp_path, events):
    drawn = scan()
    path = write_scan(tmp_path / "a.h5", drawn, {}, change=jumping(7_654_321, *events))
    drawn.check(load(path, shape=(6, 8), dwell=DWELL))


def test_a_counter_that_wraps_and_a_jump_beside_a_sync(tmp_path):
    drawn = scan(frames=5)
    drawn.check(
        load(write_scan(tmp_path / "a.h5", drawn, {}, change=lambda pulse: pulse % 4096), shape=(6, 8), dwell=DWELL)
    )
    laser = laser_of(drawn := scan())
    tags = table({DETECTOR: laser[drawn.pulse] + drawn.time, LASER: laser[::4]})
    tags["timestamps"][900:] += 2**32
    drawn.check(load(tags, shape=(6, 8), dwell=DWELL, bin_width=TICK), ticks=1)


def test_a_jump_of_unknown_size_is_undone_or_named(tmp_path):
    drawn = scan(frames=3)
    clean = load(write_scan(tmp_path / "a.h5", drawn, {}), shape=(6, 8), dwell=DWELL)
    path = write_scan(tmp_path / "a.h5", drawn, {}, change=jumping(1_234_567, 900))
    assert (load(path, shape=(6, 8), dwell=DWELL).counts - clean.counts).abs().sum() < 0.1 * clean.photons
    tags = jumping(987_654_321, 900)(np.sort(PERIOD * drawn.pulse + drawn.time))
    with pytest.warns(UnmixWarning) as caught:
        load_tags({0: tags}, drawn, period="5ns")
    assert re.search(r"clock jumps ahead by 0.02469 s at event 900.*frames=.0,1", str(caught[0].message))


def test_a_dark_stretch_and_a_pause_between_frames_are_no_jumps(tmp_path):
    drawn = scan(frames=2)
    is_lit = (drawn.pulse < 1000) | (drawn.pulse > 3500)
    tags = PERIOD * drawn.pulse + drawn.time
    capture = load_tags({0: tags[is_lit]}, drawn, period="5ns")
    assert capture.photons == is_lit.sum() and "clock" not in " ".join(capture.notes)
    drawn = scan(frames=2, flyback=30)
    ids = {"line_start": 1, "line_stop": 2}
    path = write_scan(tmp_path / "a.h5", drawn, ids, change=lambda pulse: pulse + 99_999 * (pulse > 4970))
    drawn.check(load(path, shape=(6, 8)))


@pytest.mark.parametrize("tags", [{"TTResultFormat_TTTRRecType": 0x00010207}, {"Measurement_Mode": 2}])
def test_t3_records_that_are_called_t2(tmp_path, tags):
    drawn = scan()
    rows = sorted(zip(drawn.pulse, drawn.time, 0 * drawn.time, strict=True))
    drawn.check(load(write_ptu(tmp_path / "a.ptu", rows, **tags), shape=(6, 8), dwell=DWELL))


def test_spots_that_each_number_their_own_detectors(photons, tmp_path):
    spots = [
        {"timestamps": np.arange(len(cell) + 1), "nanotimes": np.append(5, cell), "detectors": [0] + [1] * len(cell)}
        for cell in photons.cells.ravel()
    ]
    path = write_photon_hdf5(tmp_path / "a.h5", spots)
    with pytest.raises(InputError, match=r"\[0, 1\]; choose one"):
        load(path, shape=(5, 7))
    photons.check(load(path, shape=(5, 7), channel=1))
    row, col = np.divmod(np.arange(35).repeat(2), 7)
    with h5py.File(path, "a") as file:
        file.update({"setup/detectors/id": [0, 1] * 35, "setup/detectors/positions": np.c_[col, row]})
    photons.check(load(path, channel=1))


def vendor_events(drawn):
    """Rows of pulse, ticks, and marker bits: 1 for a pixel, 2 for a line and 4 for a frame."""
    bits = np.zeros(drawn.pulses, int)
    for bit, role in enumerate(["pixel", "line_start", "frame"]):
        bits[drawn.marks[role]] |= 1 << bit
    marks = [(pulse, 0, bits[pulse]) for pulse in np.flatnonzero(bits)]
    return sorted(marks + list(zip(drawn.pulse, drawn.time, 0 * drawn.time, strict=True)))


def write_ht3(path, drawn):
    """Version 2, of a HydraHarp with one input."""
    records, laps = [], 0
    for pulse, time, bits in vendor_events(drawn):
        records += [0x7F << 25 | pulse // 1024 - laps] * int(pulse // 1024 > laps)
        records.append((0x40 | bits) * (bits > 0) << 25 | time << 10 | pulse % 1024)
        laps = pulse // 1024
    header = bytearray(b"HydraHarp".ljust(16, b"\0") + b"2.0".ljust(0x2E4 - 16, b"\0"))
    for place, form, value in [(0x14C, "i", 32), (0x154, "i", 3), (0x160, "d", 25.0), (0x298, "i", 1)]:
        struct.pack_into(f"<{form}", header, place, value)
    struct.pack_into("<iiiiq", header, 0x2CC, 200_000_000, 0, 0, 0, len(records))
    path.write_bytes(header + np.array(records, "<u4").tobytes())
    return path


def write_spc(path, drawn):
    """Of an SPC-150 with a macro clock of 5 ns, and its setup file."""
    records, laps = [1 << 31 | 50], 0
    for pulse, time, bits in vendor_events(drawn):
        flags = (pulse // 4096 > laps) << 30 | (1 << 31 | 1 << 28 | bits << 12 if bits else 4095 - time << 16)
        records.append(flags | pulse % 4096)
        laps = pulse // 4096
    np.array(records, "<u4").tofile(path)
    path.with_suffix(".set").write_text("with module SPC-150\n#SP [SP_TAC_R,F,2.048e-07]\n#SP [SP_TAC_G,I,2]\n")
    return path


@pytest.mark.parametrize(("name", "write"), [("a.ht3", write_ht3), ("a.spc", write_spc)])
def test_the_vendors_older_streams(tmp_path, monkeypatch, capfd, name, write):
    pytest.importorskip("tttrlib", reason="needs the extra `vendors`")
    drawn = scan(frames=2, flyback=170)
    path = write(tmp_path / name, drawn)
    capture = load(path, shape=(6, 8))
    drawn.check(capture)
    assert capture.instrument.bin_width == pytest.approx(TICK, rel=1e-9, abs=0) and capfd.readouterr() == ("", "")
    wall = write(tmp_path / f"wall{path.suffix}", scan(delays=np.full((6, 8), 70), signal=100))
    assert read_pulse(wall, 1e-9).sigma == pytest.approx(2 * TICK, rel=0.1, abs=0)
    wall.write_bytes(wall.read_bytes()[:-6])
    with pytest.raises(InputError, match="truncated"):
        load(wall, shape=(6, 8))
    monkeypatch.setitem(sys.modules, "tttrlib", None)
    with pytest.raises(InputError, match="pip install tttrlib"):
        load(path, shape=(6, 8))


@pytest.mark.parametrize(
    ("name", "start", "message"),
    [
        ("a.pt3", b"PicoHarp 300", r"PicoHarp T3 file \(.pt3\).*phconvert"),
        ("a.t3r", b"TimeHarp 200", "TimeHarp 200.*Convert"),
        ("a.ht2", b"HydraHarp", "not an .ht3.*Convert"),
        ("a.spc", b"\0K", "no Becker & Hickl .spc.*Convert"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, name, start, message):
    (tmp_path / name).write_bytes(start.ljust(1000, b"\0"))
    with pytest.raises(InputError, match=message):
        load(tmp_path / name)


@pytest.mark.parametrize(
    ("name", "photons", "tick"), [("v20.ht3", 44_141, 16e-12), ("test_noise.spc", 6114, 2.443e-12)]
)
def test_the_real_older_files(data, name, photons, tick):
    pytest.importorskip("tttrlib", reason="needs the extra `vendors`")
    with pytest.raises(InputError, match="no image"):
        load(data / "captures" / name)
    capture = load(data / "captures" / name, shape=(1, 1), dwell="100s", channel=0)
    assert f"{photons:,} photons" in capture.notes[-1]
    assert capture.instrument.bin_width == pytest.approx(tick, rel=1e-3, abs=0)


def test_the_shared_streams(data):
    folder = data / "cases" / "streams"
    truth = np.load(folder / "true_depth.npy")
    for path in sorted(set(folder.iterdir()) - {folder / "true_depth.npy"}):
        has_dwell = path.name.startswith(("control", "clock", "one_late", "sync", "t2"))
        capture = load(path, shape=(16, 24), dwell="10us" if has_dwell else None, bin_width=TICK)
        with warnings.catch_warnings(action="ignore"):  # all pixels have equally many photons, as if saturated
            depth = ut.reconstruct(capture, ut.Soft()).depth.numpy()
        assert np.mean(abs(depth - truth) < 0.05) >= 0.97, path.name
