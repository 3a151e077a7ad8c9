"""Says how many photons were read, and where the others lie."""

from collections.abc import Mapping

from unmix_torch.errors import warn

OTHER_CHANNELS = "in other channels"
OTHER_FRAMES = "in other frames"
OUTSIDE_CROP = "outside the crop"
OUTSIDE_GATE = "outside the gate"
MASKED = "in masked pixels"
PAST_PERIOD = "past the period"
PAST_GIVEN_PERIOD = "past instrument.period"  # `before_period_stop` warns of these
ASKED_FOR = {OTHER_CHANNELS, OTHER_FRAMES, OUTSIDE_CROP, OUTSIDE_GATE, MASKED, PAST_GIVEN_PERIOD}
TOLERATED_LOSS = 0.001  # share of the photons; such as those in the bin that the period's end cuts


def account(read: int, left_out: Mapping[str, int], *, of_part: bool) -> str:
    """The sentence for the notes. `of_part` says that only some channels, frames or pixels were asked for."""
    total = read + sum(left_out.values())
    if total == read:
        return f"Read all {read:,} photons{' of the part asked for' * of_part}."
    return f"Read {read:,} of {total:,} photons; left out {_listed(left_out)}."


def warn_of_losses(read: int, left_out: Mapping[str, int]) -> None:
    """Warn of the photons that the user did not ask to leave out."""
    lost = {reason: count for reason, count in left_out.items() if reason not in ASKED_FOR}
    count = sum(lost.values())
    if count > TOLERATED_LOSS * (read + count):
        warn(f"{count / (read + count):.1%} of the photons are not used: {_listed(lost)}.")


def _listed(left_out: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {reason}" for reason, count in left_out.items() if count)
