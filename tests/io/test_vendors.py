import io
import struct
import zipfile

import numpy as np
import ptufile
import pytest
import tifffile
from sdtfile import sdtfile

from unmix_torch import InputError, UnmixWarning
from unmix_torch.io import load
from unmix_torch.io.auxiliary import read_pulse
from unmix_torch.io.readers import picoquant


def write_ptu(path, frames, period=25e-9, **options):
    """`frames` is (frames, rows, columns, channels, bins)."""
    ptufile.imwrite(path, np.ascontiguousarray(frames), period, 25e-12, pixel_time=1e-5, **options)
    return path


def set_tag(path, name, value):
    data = bytearray(path.read_bytes())
    struct.pack_into("<q", data, data.index(name.encode() + b"\0") + 40, value)
    path.write_bytes(data)


@pytest.fixture
def frame(photons):
    return photons.cube[None, :, :, None]


@pytest.mark.parametrize("record_type", [ptufile.PtuRecordType.PicoHarpT3, ptufile.PtuRecordType.GenericT3])
def test_many_frames_are_summed(photons, tmp_path, record_type):
    frames = np.zeros((12, 5, 7, 1, 300), np.uint8)  # with an empty tail of bins
    np.add.at(frames, (np.arange(len(photons.row)) % 12, photons.row, photons.col, 0, photons.time), 1)
    capture = load(write_ptu(tmp_path / "a.ptu", frames, record_type=record_type))
    photons.check(capture)
    assert (capture.instrument.bin_width, capture.instrument.period) == (25e-12, 25e-9)


@pytest.mark.parametrize("record_type", ["HydraHarp2T3", "TimeHarp260NT3", "TimeHarp260PT3"])
def test_other_record_types(photons, frame, tmp_path, record_type):
    path = write_ptu(tmp_path / "a.ptu", frame, record_type=ptufile.PtuRecordType.GenericT3)
    set_tag(path, "TTResultFormat_TTTRRecType", ptufile.PtuRecordType[record_type])
    photons.check(load(path))


def test_channels_keep_their_numbers(photons, frame, tmp_path):
    path = write_ptu(tmp_path / "a.ptu", np.concatenate([0 * frame, frame[:, ::-1], 0 * frame, frame], axis=3))
    for channel in (None, 2):
        with pytest.raises(InputError, match=r"\[1, 3\]"):
            load(path, channel=channel)
    photons.check(load(path, channel=3))


@pytest.mark.parametrize("bidirectional", [False, True])
def test_pieces_of_records_join_up(photons, frame, tmp_path, monkeypatch, bidirectional):
    monkeypatch.setattr(picoquant, "PIECE", 50)
    path = write_ptu(tmp_path / "a.ptu", frame.repeat(2, 0))
    set_tag(path, "ImgHdr_BiDirect", bidirectional)
    with ptufile.PtuFile(path) as file:
        np.testing.assert_array_equal(load(path).counts, file.decode_image().sum((0, 3, 4)))


def test_a_header_that_claims_no_records(photons, frame, tmp_path):
    path = write_ptu(tmp_path / "a.ptu", frame)
    set_tag(path, "TTResult_NumberOfRecords", 0)
    photons.check(load(path))


def test_a_stray_photon_past_the_period(photons, frame, tmp_path):
    frames = np.pad(frame, [(0, 0)] * 4 + [(0, 100)])
    frames[0, 1, 1, 0, 290] = 1
    with pytest.warns(UnmixWarning, match="1 past the period"):
        photons.check(load(write_ptu(tmp_path / "a.ptu", frames, period=5e-9)))


def stop_early(path, share):
    with ptufile.PtuFile(path) as file:
        offset, records = file.record_offset, int(file.number_records * share)
    path.write_bytes(path.read_bytes()[: offset + 4 * records])
    return records


@pytest.mark.parametrize("frames", [2, 4])
def test_an_unfinished_last_frame_is_left_out(photons, frame, tmp_path, frames):
    path = write_ptu(tmp_path / "a.ptu", frame.repeat(frames, 0))
    records = stop_early(path, 1 - 0.5 / frames)
    with pytest.raises(InputError, match="truncated"):
        load(path)
    set_tag(path, "TTResult_NumberOfRecords", records)
    with pytest.warns(UnmixWarning, match="whole frames"):
        np.testing.assert_array_equal(load(path).counts, (frames - 1) * photons.cube.sum(2))


def test_an_unfinished_only_frame_is_kept(photons, frame, tmp_path):
    path = write_ptu(tmp_path / "a.ptu", frame)
    set_tag(path, "TTResult_NumberOfRecords", stop_early(path, 0.5))
    with pytest.warns(UnmixWarning, match="scan stopped"):
        np.testing.assert_array_equal(load(path).counts[:2], photons.cube[:2].sum(2))


@pytest.mark.parametrize(
    ("tag", "value", "message"),
    [
        ("Measurement_SubMode", 1, "no image"),
        ("TTResultFormat_TTTRRecType", 77, "record type"),
        ("ImgHdr_PixX", 10**9, "limit"),
    ],
)
def test_other_measurements_are_refused(frame, tmp_path, tag, value, message):
    path = write_ptu(tmp_path / "a.ptu", frame)
    set_tag(path, tag, value)
    with pytest.raises(InputError, match=message):
        load(path)


def test_the_example_equals_the_vendors_counts(data):
    capture = load(data / "captures" / "Example_PTU_PicoHarp.ptu")
    np.testing.assert_array_equal(capture.counts, tifffile.imread(data / "captures" / "SymPhoTime_photon_count.tif"))
    assert capture.notes == ("Read 722,368 of 722,402 photons; left out 34 past the period.",)
    assert capture.instrument.bin_width == pytest.approx(96.97e-12, rel=1e-4, abs=0)


def zipped(data):
    with zipfile.ZipFile(packed := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("data_block", data)
    return packed.getvalue()


def lz4_frame(data):
    """One stored block in the LZ4 frame format: its magic number, flags, block size and their checksum."""
    return bytes.fromhex("04224d18607073") + struct.pack("<I", len(data) | 1 << 31) + data + bytes(4)


def write_sdt(path, blocks, rate=4e7, kind=0x61, pack=bytes, **fields):
    """Lay out blocks of (rows, columns, bins), or of (bins,), in the records that sdtfile declares."""
    info = b"*IDENTIFICATION\r\n  ID : SPC Setup & Data File\r\n*END\r\n"
    header, settings = np.zeros((), sdtfile.FILE_HEADER), np.zeros((), sdtfile.MEASURE_INFO)
    settings["tac_r"], settings["tac_g"], settings["adc_re"] = 50e-9, 5, blocks[0].shape[-1]
    settings["scan_y"], settings["scan_x"] = blocks[0].shape[-3:-1] or (0, 0)
    for name, value in fields.items():
        settings[name] = value
    settings["StopInfo"]["min_sync_rate"] = settings["StopInfo"]["max_sync_rate"] = rate
    header["revision"], header["header_valid"], header["no_of_data_blocks"] = 15, 0x5555, len(blocks)
    header["info_offs"], header["info_length"] = header.nbytes, len(info)
    header["meas_desc_block_offs"], header["meas_desc_block_length"] = header.nbytes + len(info), settings.nbytes
    header["no_of_meas_desc_blocks"], header["data_block_offs"] = 1, header.nbytes + len(info) + settings.nbytes
    data = header.tobytes() + info + settings.tobytes()
    for block in blocks:
        lead, counts = np.zeros((), sdtfile.BLOCK_HEADER), pack(block.astype("<u2").tobytes())
        lead["data_offs"], lead["block_length"] = len(data) + lead.nbytes, 2 * block.size
        lead["next_block_offs"], lead["block_type"] = len(data) + lead.nbytes + len(counts), kind
        data += lead.tobytes() + counts
    path.write_bytes(data)
    return path


def test_sdt(photons, tmp_path):
    path = write_sdt(tmp_path / "a.sdt", [photons.cube[::-1], photons.cube])
    with pytest.raises(InputError, match="channel="):
        load(path)
    capture = load(path, channel=1)
    photons.check(capture)
    assert (capture.instrument.bin_width, capture.instrument.period) == pytest.approx((50e-12, 25e-9), abs=0, rel=1e-9)
    assert load(write_sdt(tmp_path / "b.sdt", [photons.cube], rate=-1)).instrument.period is None
    path.write_bytes(path.read_bytes()[:-400])
    with pytest.raises(InputError, match="truncated"):
        load(path, channel=1)
    with pytest.raises(InputError, match="no image"):
        load(write_sdt(path, [photons.cube[0, 1]]))


@pytest.mark.parametrize(
    ("kind", "pack"), [(0x1069, zipped), (0x1069, lambda data: zipped(data)[:-1]), (0x4069, lz4_frame)]
)
def test_compressed_sdt_blocks(photons, tmp_path, kind, pack):
    capture = load(write_sdt(tmp_path / "a.sdt", [photons.cube, 2 * photons.cube], kind=kind, pack=pack), channel=0)
    photons.check(capture)
    assert capture.notes[-1].endswith(f"left out {2 * capture.photons} in other channels.")
    with pytest.raises(InputError, match="truncated"):
        load(write_sdt(tmp_path / "b.sdt", [photons.cube], kind=kind, pack=lambda data: pack(data[:-4000])))


@pytest.mark.parametrize("padded", [(8, 8), (5, 8), (8, 7)])
@pytest.mark.parametrize("mode", ["scan", "image"])
def test_an_sdt_block_padded_to_a_power_of_two(photons, tmp_path, padded, mode):
    routes = np.zeros((2, *padded, 200))
    routes[1, :5, :7] = photons.cube
    sizes = {"scan_x": 0, "scan_y": 0} | {f"{mode}_y": 5, f"{mode}_x": 7, f"{mode}_rx": 2, f"{mode}_ry": 1}
    photons.check(load(write_sdt(tmp_path / "a.sdt", [routes], **sizes)))
    routes[1, -1, -1, 9] = 4
    with pytest.warns(UnmixWarning, match="4 in the padding"):
        photons.check(load(write_sdt(tmp_path / "a.sdt", [routes[1]], **sizes)))


def test_a_point_measurement_is_a_pulse(frame, tmp_path):
    curve = np.rint(1 + 150 * np.exp(-0.5 * ((np.arange(200) - 70) / 4) ** 2))
    sdt = write_sdt(tmp_path / "a.sdt", [np.ones(200), curve], kind=0x01)
    ptu = write_ptu(tmp_path / "a.ptu", np.broadcast_to(curve.astype(np.uint16), (1, 1, 1, 1, 200)), period=5e-9)
    set_tag(ptu, "Measurement_SubMode", 1)
    for name, tick in [(sdt, 50e-12), (f"{sdt}:channel1", 50e-12), (ptu, 25e-12)]:
        assert read_pulse(name, 1e-9).sigma == pytest.approx(4 * tick, rel=0.02, abs=0)


def test_a_resonant_scan_agrees_with_ptufile(frame, tmp_path):
    path = write_ptu(tmp_path / "a.ptu", frame.repeat(20, 4)[..., :800] * 2)
    set_tag(path, "ImgHdr_SinCorrection", 80)
    with ptufile.PtuFile(path) as file:
        np.testing.assert_array_equal(load(path).counts, file.decode_image().sum((0, 3, 4)))
