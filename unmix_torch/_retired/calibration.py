"""Released constants that the measurement of the pulse's width no longer uses."""

WIDEST_IN_GATE = 100
MOST_RESIDUAL_BINS, MOST_RESIDUALS = 2048, 1 << 23
PAIRS_AT_ONCE = 1 << 16
