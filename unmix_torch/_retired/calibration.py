"""Released constants of a rule that the contest of calibrations has replaced."""

WIDEST_IN_GATE = 100
MOST_RESIDUAL_BINS, MOST_RESIDUALS = 2048, 1 << 23
