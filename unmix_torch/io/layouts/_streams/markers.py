"""Tells the markers of pixels, lines and frames apart: by the key `markers`, by the header, and by the events."""

import math
from collections.abc import Mapping

import numpy as np

from unmix_torch.errors import InputError
from unmix_torch.io._keys import either, spell
from unmix_torch.io.layouts._streams.lines import PAUSE, Marks, Raster, lines_of, scan_of
from unmix_torch.io.layouts._streams.scans import Scan
from unmix_torch.io.layouts._streams.source import Events, ScanHeader, Source
from unmix_torch.io.layouts._streams.survey import Survey, debounced
from unmix_torch.io.recording import Array, Request, image_shape

Kinds = dict[int, Array]  # the ascending moments of each marker, by its number
Numbers = dict[str, int]  # the number of the marker for each field of `Marks`

TIME_BINS = 128  # in which two photons count as coming from one surface
CLEAR_LEAD = 1.05  # by which one reading of the markers must give a purer image than the other


def scan_by_markers(found: Survey, source: Source, request: Request, notes: list[str]) -> Scan:
    header = source.scan
    rows, columns = image_shape(request.shape or (header.rows, header.columns))
    by_columns = (request.scan or "").startswith("column")
    raster = Raster(*((columns, rows) if by_columns else (rows, columns)), by_columns, request.shape is not None)
    kinds = _separated(found.markers) if source.may_combine_markers else found.markers
    given = _given_numbers(request.markers or {}, found.markers | kinds)
    kinds = kinds | {number: found.markers[number] for number in given.values() if number not in kinds}
    photons = found.photons_of(request.channel if request.channel in found.channels else None)
    if len(found.backward.size):
        photons = photons.where(photons.clock.argsort(kind="stable"))
    stated = {role: _number_in(kinds, getattr(header, role)) for role in Marks._fields}
    claimed = {role: number for role, number in stated.items() if number is not None}
    numbers = _infer(kinds, given, claimed, raster, header, photons)
    if any(number != (claimed | given).get(role) for role, number in numbers.items()):
        named = ", ".join(f"{role.replace('_', ' ')} {numbers[role]}" for role in Marks._fields if role in numbers)
        notes.append(f"Went by the records for the markers: {named}.")
    return scan_of(_marks(kinds, numbers, photons.clock), raster, header, photons.clock, notes)


def _separated(kinds: Kinds) -> Kinds:
    """Where a number has a bit for each of several markers that came at once, each gets that event.

    A converter from PicoQuant's records writes 64 + 1 + 4 for markers 1 and 3 together. But a number with several bits
    may as well be a marker of its own. It is a combination if its events fit into the rhythm of the single ones.
    """
    top = 1 << max(max(kinds).bit_length() - 1, 0)
    flag = top if all(number > top for number in kinds) else 0

    def parts(number: int) -> list[int]:
        return [flag | 1 << bit for bit in range(number.bit_length()) if (number & ~flag) >> bit & 1]

    def breaks_of_rhythm(moments: Array, usual: float) -> int:
        return int(np.count_nonzero(abs(np.diff(moments) / usual - 1) > 0.1))

    def fits_into(number: int, single: int) -> bool:
        usual, together = float(np.median(np.diff(kinds[single]))), np.sort(np.append(kinds[single], kinds[number]))
        return breaks_of_rhythm(together, usual) <= breaks_of_rhythm(kinds[single], usual)

    separated: dict[int, list[Array]] = {}
    for number, moments in kinds.items():
        singles = [part for part in parts(number) if part != number and len(kinds.get(part, ())) > 2]
        is_combination = bool(singles) and all(fits_into(number, single) for single in singles)
        for part in parts(number) if is_combination else [number]:
            separated.setdefault(part, []).append(moments)
    return {number: np.sort(np.concatenate(separated[number])) for number in sorted(separated)}


def _number_in(kinds: Kinds, number: int) -> int | None:
    """The kind that a vendor calls marker `number`, from 1. A converted file has it as one bit below a high flag."""
    if number in kinds or number < 1:
        return number if number in kinds and number >= 1 else None
    flagged = [flag | 1 << number - 1 for flag in (16, 32, 64, 128) if number <= 4]
    return next((kind for kind in flagged if kind in kinds), None)


def _given_numbers(markers: Mapping[str, int], kinds: Kinds) -> Numbers:
    numbers = {}
    for role, number in markers.items():
        if (kind := number if number in kinds else _number_in(kinds, number)) is None:
            held = ", ".join(f"{len(moments):,} of number {kind}" for kind, moments in kinds.items()) or "none"
            raise InputError(f"markers gives {number} for {role}, but there is no such marker. It has {held}.")
        numbers[role] = kind
    shared = [role for role in numbers if role != "line_stop" and list(numbers.values()).count(numbers[role]) > 1]
    if shared and (shared != ["line_start"]):
        raise InputError(f"markers gives {numbers[shared[0]]} twice. Only line_start and line_stop can share a marker.")
    return numbers


def _infer(
    kinds: Kinds, given: Numbers, claimed: Numbers, raster: Raster, header: ScanHeader, photons: Events
) -> Numbers:
    """The numbers that are `given`, and those of the other kinds. The header's are `claimed`."""
    numbers = dict(given)

    def free() -> Kinds:
        return {number: moments for number, moments in kinds.items() if number not in numbers.values()}

    has_lines = "line_start" in given or "line_stop" in given
    if "pixel" not in given and not has_lines and free():
        fastest = max(free(), key=lambda number: len(kinds[number]))
        if _is_pixel_clock(fastest, kinds, claimed, raster, header, photons):
            numbers["pixel"] = fastest
    if not has_lines:
        numbers |= _line_markers(free(), claimed, photons.clock, kinds.get(numbers.get("pixel")), raster)  # type: ignore[arg-type]
    elif "line_start" not in given or "line_stop" not in given:
        named, missing = ("line_start", "line_stop") if "line_start" in given else ("line_stop", "line_start")
        partners = [number for number in free() if _are_paired(kinds[number], kinds[given[named]])]
        numbers |= {missing: partners[0]} if partners else {}
    if "pixel" not in numbers and "line_start" not in numbers:
        raise InputError(
            f"It holds no markers for the start of a line or of a pixel among {sorted(kinds)}. Check the scanner's "
            f"settings, give dwell, or say which is which, as in {spell(markers={'line_start': min(kinds)})}"
        )
    if "frame" not in given:
        line = numbers.get("line_start", numbers.get("line_stop"))
        lines = len(kinds[numbers["pixel"]]) / raster.length if line is None else len(kinds[line])
        rare = [number for number, moments in free().items() if 2 * len(moments) <= lines]
        frame = claimed["frame"] if claimed.get("frame") in free() else next(iter(rare), None)
        numbers |= {} if frame is None else {"frame": frame}
    return numbers


def _is_pixel_clock(
    number: int, kinds: Kinds, claimed: Numbers, raster: Raster, header: ScanHeader, photons: Events
) -> bool:
    """Whether the most frequent marker comes with each pixel, and not with each line."""
    moments, lines, length = debounced(kinds[number]), raster.lines, raster.length
    others = [other for kind, other in kinds.items() if kind != number]
    if claimed.get("pixel") == number:
        return True
    if len(moments) <= lines + 1 or any(_are_paired(moments, other) for other in others):
        return False
    slower = [other for other in others if len(other) > 2]
    if any(_are_paired(a, b) or len(a) > 2 * len(b) for a in slower for b in others if a is not b):
        return True  # below it are line starts and stops, or lines and frames
    pauses = moments[1:][np.diff(moments) > PAUSE * np.median(np.diff(moments))]
    groups = {int(np.median(np.diff(moments.searchsorted(each)))) for each in (*others, pauses) if len(each) > 1}
    by_pixel = any(size in (length, length + 1) or size in (length * lines, (length + 1) * lines) for size in groups)
    if by_pixel != (lines in groups):
        return by_pixel
    purity = {
        role: _purity(_marks(kinds, {role: number}, photons.clock), raster, header, photons)
        for role in ("pixel", "line_start")
    }
    if (verdict := _clearly_purer(purity["pixel"], purity["line_start"])) is not None:
        return verdict
    frames, spare = divmod(len(moments), lines * length)
    if number in (claimed.get("line_start"), claimed.get("line_stop")) or not frames or spare > 1:
        return False
    if frames == 1:
        return True
    choices = either(spell(markers={role: number}) for role in ("pixel", "line_start"))
    raise InputError(f"Marker {number} could come with each pixel or with each line. Say which, with {choices}")


def _purity(marks: Marks, raster: Raster, header: ScanHeader, photons: Events) -> tuple[float, float]:
    """Of the pairs of photons that would share a pixel, the share that also share their time; and its standard error.

    A wrong reading of the markers mixes the surfaces of the scene, which lowers that share.
    """
    assert photons.time is not None
    line, along = lines_of(marks, raster.length, header, []).locate(photons.clock)
    inside = (along >= 0) & (photons.time >= 0)
    pixel, time = (line % raster.lines * raster.length + along)[inside], photons.time[inside].astype(np.float64)
    cell = pixel * TIME_BINS + (time * (TIME_BINS - 1) / (time.max(initial=0) or 1)).astype(np.int64)
    cells, in_cell = np.unique(cell, return_counts=True)
    in_pixel = np.bincount(cells // TIME_BINS, in_cell)
    pairs, close_pairs = in_pixel * (in_pixel - 1), np.bincount(cells // TIME_BINS, in_cell * (in_cell - 1))
    if not close_pairs.any():
        return 0, math.inf
    share = close_pairs.sum() / pairs.sum()
    return share, math.sqrt(((close_pairs - share * pairs) ** 2).sum()) / pairs.sum()


def _clearly_purer(one: tuple[float, float], other: tuple[float, float]) -> bool | None:
    """Whether the first purity is the higher; None if neither is, by four standard errors."""
    (low, low_error), (high, high_error) = sorted([one, other])
    is_clear = high > CLEAR_LEAD * low and high - low > 4 * math.hypot(low_error, high_error)
    return one[0] > other[0] if is_clear else None


def _line_markers(kinds: Kinds, claimed: Numbers, photons: Array, pixel_clock: Array | None, raster: Raster) -> Numbers:
    """The numbers of `line_start` and `line_stop`, as far as `kinds` has them."""
    said_start, said_stop = claimed.get("line_start"), claimed.get("line_stop")
    frame = claimed.get("frame") if claimed.get("frame") not in (said_start, said_stop) else None
    possible = [number for number in kinds if number != frame]
    if pixel_clock is not None:  # what comes less than twice a frame marks frames
        possible = [
            number for number in possible if len(pixel_clock) < len(kinds[number]) * raster.length * raster.lines / 2
        ]
    if not possible:
        return {}
    said = [number for number in (said_start, said_stop) if number in possible]
    start = max(said or possible, key=lambda number: len(kinds[number]))
    stop = next(
        (number for number in (*said, *possible) if number != start and _are_paired(kinds[number], kinds[start])), None
    )
    if stop is None:
        if said_start == said_stop and _alternates(kinds[start]):
            return {"line_start": start, "line_stop": start}
        return {"line_stop" if start == said_stop != said_start else "line_start": start}
    if start == said_stop != said_start:
        start, stop = stop, start
    # Photons arrive during the lines. A header is overruled only if hardly any would, or if otherwise all would.
    share, swapped = (_share_within(photons, kinds[a], kinds[b]) for a, b in ((start, stop), (stop, start)))
    if swapped > share and ((start, stop) != (said_start, said_stop) or share < 0.05 or swapped == 1):
        start, stop = stop, start
    return {"line_start": start, "line_stop": stop}


def _marks(kinds: Kinds, numbers: Numbers, photons: Array) -> Marks:
    none = next(iter(kinds.values()))[:0]
    marks = Marks(*(kinds[numbers[role]] if role in numbers else none for role in Marks._fields))
    if "line_start" in numbers and numbers["line_start"] == numbers.get("line_stop"):
        even, odd = marks.line_start[::2], marks.line_start[1::2]
        start, stop = (even, odd) if _share_within(photons, even, odd) >= 0.5 else (odd, even)
        marks = marks._replace(line_start=start, line_stop=stop)
    return marks._replace(pixel=debounced(marks.pixel))


def _are_paired(one: Array, other: Array) -> bool:
    """Whether two markers come about as often, as the starts and the stops of lines do."""
    return abs(len(one) - len(other)) <= 1 + len(other) / 10


def _alternates(clock: Array) -> bool:
    """Whether long and short intervals take turns, as lines and flybacks do."""
    gaps = np.diff(clock)
    return len(gaps) > 2 and abs(np.median(gaps[::2]) - np.median(gaps[1::2])) > 0.05 * gaps.mean()


def _share_within(photons: Array, starts: Array, stops: Array) -> float:
    """The share of the photons between the first and the last marker that follow a start, and not a stop."""
    moments = np.concatenate([stops, starts])
    order = moments.argsort(kind="stable")  # at one moment, the stop comes first
    counts = np.diff(photons.searchsorted(moments[order]))
    return counts[order[:-1] >= len(stops)].sum() / counts.sum() if counts.any() else 1
