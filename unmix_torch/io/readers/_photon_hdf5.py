"""Photon-HDF5. The image comes from a detector array's positions, from a scanner's markers, or from `dwell`."""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import h5py
import numpy as np

from unmix_torch.errors import InputError, warn
from unmix_torch.io import stored
from unmix_torch.io.layouts._streams import DetectorArray, Events, ScanHeader, Source, Stream, from_stream
from unmix_torch.io.recording import Array, Recording, Request, image_shape


def photon_groups(file: h5py.File) -> list[h5py.Group]:
    """The group of each spot, in order; none if the file is not Photon-HDF5."""
    names = [name for name in file if re.fullmatch(r"photon_data\d*", name) and f"{name}/timestamps" in file]
    return [file[name] for name in sorted(names, key=lambda name: int(name.removeprefix("photon_data") or 0))]


def read_photons(file: h5py.File, request: Request) -> Recording:
    groups = photon_groups(file)
    clock_unit = _number(groups[0], "timestamps_specs/timestamps_unit")
    if clock_unit is None:
        raise InputError("It lacks timestamps_specs/timestamps_unit, which Photon-HDF5 requires. Convert it again.")
    rate = _number(groups[0], "measurement_specs/laser_repetition_rate")
    rate = rate or _number(file, "setup/laser_repetition_rates")
    has_times, not_photons = "nanotimes" in groups[0], _non_photon_ids(groups[0])
    if np.any(file.get("setup/detectors/tcspc_offset", 0)):
        warn("The file's tcspc_offset is not applied. Give the detectors' delays as instrument.time_offset.")
    shared_id = None if request.dwell else _id_in_every_spot(groups, not_photons, request)
    source = Source(
        _stream(groups, shared_id),
        clock_unit,
        has_times,
        period=1 / rate if rate else None,
        not_photons=not_photons if shared_id is None else frozenset(),
        may_combine_markers=True,
        scan=_scan_header(file, clock_unit),
        array=None if request.dwell or request.markers else _array(file, len(groups), not_photons, shared_id, request),
    )
    recording = from_stream(source, request)
    header = {"bin_width": _tick(file, groups) if has_times else clock_unit, "period": source.period}
    header |= recording.header
    return replace(recording, header={key: value for key, value in header.items() if value})


def _number(group: h5py.Group, name: str) -> float | None:
    values = np.ravel(group.get(name, []))
    return float(values[0]) if len(values) and values[0] > 0 else None


def _of_detectors(file: h5py.File, name: str) -> Array | None:
    """A field of `setup/detectors`. Files name them in the singular and in the plural."""
    detectors = file.get("setup/detectors", {})
    return next((np.asarray(detectors[each]) for each in (name, f"{name}s") if each in detectors), None)


def _tick(file: h5py.File, groups: list[h5py.Group]) -> float | None:
    ticks = {_number(group, "nanotimes_specs/tcspc_unit") for group in groups} - {None}
    if not ticks and (units := _of_detectors(file, "tcspc_unit")) is not None:
        ticks = set(units[units > 0].tolist())
    if len(ticks) > 1:
        raise InputError("Its detectors differ in their tick length. Convert the nanotimes to one tcspc_unit.")
    return ticks.pop() if ticks else None


def _non_photon_ids(group: h5py.Group) -> frozenset[int]:
    specs = group.get("measurement_specs/detectors_specs", {})
    names = [name for name in specs if name.startswith("non_photon_id")]
    return frozenset(int(each) for name in names for each in np.ravel(specs[name][()]))


def _id_in_every_spot(groups: list[h5py.Group], not_photons: frozenset[int], request: Request) -> int | None:
    """The detector to read, where each spot numbers its own from 0; None where an ID names one detector."""
    spots = [group["detectors"] for group in groups if "detectors" in group] if len(groups) > 1 else []
    ids = [set(np.unique(detectors[: stored.PIECE]).tolist()) - not_photons for detectors in spots]
    distinct = set().union(*ids)
    return request.choose_channel(distinct) if len(distinct) < sum(map(len, ids)) else None


def _stream(groups: list[h5py.Group], shared_id: int | None) -> Stream:
    """An event's channel is its detector's ID; or its spot, where there is no ID or the spots share theirs."""

    def pieces() -> Iterator[Events]:
        for spot, group in enumerate(groups):
            columns = {name: group[name] for name in ("timestamps", "nanotimes", "detectors") if name in group}
            if len({column.shape for column in columns.values()}) > 1:
                raise InputError("Its timestamps, nanotimes and detectors differ in length. Convert it again.")
            for start in range(0, len(columns["timestamps"]), stored.PIECE):
                piece = {name: column[start : start + stored.PIECE] for name, column in columns.items()}
                clock = piece["timestamps"].astype(np.int64)
                channel = piece["detectors"].astype(np.int64) if "detectors" in piece else np.full(len(clock), spot)
                events = Events(clock, channel, np.zeros(len(clock), bool), piece.get("nanotimes"))
                if shared_id is not None and "detectors" in piece:
                    events = events._replace(channel=np.full(len(clock), spot)).where(channel == shared_id)
                yield events

    return pieces


def _array(
    file: h5py.File, spots: int, not_photons: frozenset[int], shared_id: int | None, request: Request
) -> DetectorArray | None:
    """The detectors as pixels: at their positions, or in their order if there is one for each pixel of `shape`."""
    ids, positions = _of_detectors(file, "id"), _of_detectors(file, "position")
    if ids is None:
        count = len(positions) if positions is not None else int(_number(file, "setup/num_pixels") or spots)
        ids = np.arange(count) if shared_id is None else np.full(spots, shared_id)
    is_pixel = ~np.isin(ids.ravel(), list(not_photons)) if shared_id is None else ids.ravel() == shared_id
    channels = ids.ravel()[is_pixel]
    if shared_id is not None:
        spot = _of_detectors(file, "spot")
        channels = np.arange(len(channels)) if spot is None else spot.ravel()[is_pixel]
    if len(channels) < 2:
        return None
    if len(np.unique(channels)) < len(channels):
        raise InputError("Its setup lists a detector's ID twice, so they make no one image. Give each its own.")
    if positions is not None:
        col, row = positions[is_pixel].astype(np.int64).T
        row, col = row - min(row.min(), 0), col - min(col.min(), 0)
        shape = image_shape((row.max() + 1, col.max() + 1))
        return DetectorArray(channels, row * shape[1] + col, shape, in_sequence=False)
    if request.shape and math.prod(request.shape) == len(channels):
        return DetectorArray(channels, np.arange(len(channels)), request.shape, in_sequence=True)
    if spots > 1:
        raise InputError(
            f"It has {spots:,} spots with {len(channels):,} detectors, and not their positions. "
            "Give a shape with a pixel for each detector, or for a scan give shape and dwell."
        )
    return None


def _scan_header(file: h5py.File, clock_unit: float) -> ScanHeader:
    """The scan as a converted PicoQuant file describes it; the format itself has no fields for one."""
    from unmix_torch.io.readers.picoquant import scan_header

    tags: dict[str, Any] = {}
    for name, node in file.get("user/picoquant/tags", {}).items():
        value = node.get("value") if isinstance(node, h5py.Group) else node
        if name.startswith("ImgHdr_") and isinstance(value, h5py.Dataset) and value.dtype.kind in "biuf":
            tags[name] = np.ravel(value[()])[0].item()
    return scan_header(tags, clock_unit)
