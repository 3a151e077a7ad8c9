"""Where in the image each stored pixel belongs."""

import numpy as np

from unmix_torch.io.recording import Array, Recording, Request


def pixel_table(shape: tuple[int, int], request: Request, *, in_sequence: bool) -> Array:
    """(H * W,) the row-major index in the image of each stored pixel; -1 outside the request's crop.

    Args:
        in_sequence: whether pixels are stored as they were visited, and not by row and column.
    """
    image, crop = np.full(shape, -1, np.int32), request.choose_crop(shape)
    image[crop] = np.arange(image.size, dtype=np.int32).reshape(shape)[crop]
    lines = image.T if request.scan in ("columns", "column_serpentine") else image
    if request.scan in ("serpentine", "column_serpentine"):
        lines[1::2] = lines[1::2, ::-1]
    return (lines if in_sequence else image).ravel()


def cropped_pixel_table(recording: Recording, request: Request) -> Array | None:
    """(H * W,) the index in the cropped image of each of the recording's pixels, or -1; None if none of them moves."""
    scan = None if recording.placed else request.scan
    if scan is None and request.crop is None:
        return None
    cropped = np.full(recording.shape, -1, np.int32)
    inside = cropped[request.choose_crop(recording.shape)]
    inside[:] = np.arange(inside.size, dtype=np.int32).reshape(inside.shape)
    return cropped.ravel()[pixel_table(recording.shape, Request(scan=scan), in_sequence=False)]
