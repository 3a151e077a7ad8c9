"""The largest input that is read. Each limit is checked before the memory is taken."""

from unmix_torch.errors import InputError

LIMITS = {
    "pixels": 4096 * 4096,
    "photons": 1_000_000_000,  # that a file lists one by one. Those of a histogram cost nothing, and have no limit
    "occupied bins": 1_000_000_000,
    "photons in one bin": 2**31 - 1,
    "frames": 100_000_000,
    "time bins": 1 << 24,
    "histogram entries": 20_000_000_000,
    "bytes of JSON": 256 << 20,  # unpacked; parsing takes several times as much memory
    "bytes of gzipped text": 2 << 30,  # unpacked
    "levels of nesting": 32,  # of JSON, and of MATLAB's cells and structs
}


def check_limit(what: str, count: float) -> None:
    """Refuse more than `LIMITS[what]`."""
    if count > LIMITS[what]:
        raise InputError(
            f"{count:,.0f} {what} are past the limit of {LIMITS[what]:,}. Check the data, or crop or split the capture."
        )
