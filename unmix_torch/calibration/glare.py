"""Notices the halo that the optics spread round a very bright return, such as a retroreflector's."""

import torch

from unmix_torch.capture import Capture
from unmix_torch.errors import warn
from unmix_torch.result import Result

GLARING = 15.0  # times the median signal, from which a return may glare
CORE = 0.2  # of the brightest pixel's photons; pixels with more are the reflector itself
HALO = (1.5, 12.0)  # pixels from the reflector; the first leaves out those that it partly covers
FADING = 1.4  # the least factor from the halo's inner third to its outer one. A board that holds a reflector is even.
SIGMAS = 3  # standard errors of that difference
PULSE_WIDTHS = 2.5  # to each side of the reflector's time
LEAST_PHANTOMS = 12  # pixels
SAMPLE = 4096  # pixels whose median is taken


def check_glare(capture: Capture, result: Result) -> None:
    """Warn if valid pixels round the brightest return lie at its depth, with photons that fade with the distance.

    The capture and the result are of one image, on the CPU. With a beam given, the model holds the glare.
    """
    if capture.instrument.has_beam or result.depth.shape != capture.shape:
        return
    signal, valid = result.signal.flatten(), result.valid.flatten()
    step = max(len(signal) // SAMPLE, 1)
    if not signal.max() > GLARING * signal[::step][valid[::step]].median():
        return
    from scipy.ndimage import distance_transform_edt

    model, reach = capture.model, max(PULSE_WIDTHS * capture.pulse.sigma, 1)
    row, column = divmod(int(signal.argmax()), capture.shape[1])
    depth = result.depth[row, column]
    time = capture.time_at(depth.expand(capture.shape))
    edges = torch.stack([(time + side * reach).round().int().clamp(0, capture.span) for side in (-1, 1)])
    seen = capture.tally.photons_before_tick(model.pixels, edges).diff(dim=0)[0].float()
    excess = seen - model.background_before(edges).diff(dim=0)[0]
    distance = torch.from_numpy(distance_transform_edt((excess < CORE * excess[row, column]).numpy()))
    at_its_depth = result.valid & ((result.depth - depth).abs() < reach * capture.metres_per_tick)
    around = at_its_depth & (distance > HALO[0]) & (distance <= HALO[1])
    if (count := int(around.sum())) < LEAST_PHANTOMS:
        return
    inner, _, outer = excess[around][distance[around].argsort()].chunk(3)
    standard_error = (inner.var() / len(inner) + outer.var() / len(outer)).sqrt()
    if inner.median() > FADING * outer.median() and inner.mean() - outer.mean() > SIGMAS * standard_error:
        warn(
            f"The very bright return at row {row}, column {column} ({float(depth):.3g} m) seems to glare: {count} "
            "pixels around it show its depth, with a signal that fades with distance, and may be a phantom surface. "
            "Give the optics' kernel as instrument.beam=FILE, with method=learned or method=soft."
        )
