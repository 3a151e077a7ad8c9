"""Every constant of the footprint's inversion. They were chosen on captures simulated from nine training scenes.

A `step` is the time between two candidates: about the pulse's sigma. A `point` is an element of the fine grid.
"""

# Tiles, and their candidate times.
TILE = 160  # points along a side, at most
CONTEXT = 2  # steps over the graph that a tile's margin holds beyond the beam's reach
STEP = 1.0  # pulse widths
SPARE_CANDIDATES = 2  # at each side of a time that was found, for the slopes of its surface
MOST_CANDIDATES = 192  # of a tile; with more, the step doubles
PULSE_REACH = 0.6  # the share of the pulse's reach within which a photon bears on a candidate
LEAST_BACKGROUND = 0.1  # photons a pixel; with none, one stray photon would outweigh all others
PATCH = 8  # pixels along the side of a square that is searched for surfaces which the first result lacks
SEARCHED_BINS = 2048  # of two steps each, around the tile's median time
CLEAR_PEAK = 5.0  # standard deviations above the background

# The check of a guide.
FEWEST_WINDOWS, MOST_WINDOWS = 25, 4096
GUIDE_NOISE = 0.01  # of the guide's brightest value; less contrast than this hardly counts
MOST_SHIFT, LEAST_SEARCH = 1.5, 4  # pixels, and points at least, over which a shift is sought
SEARCH_STEPS = 4  # to each side in the first, coarse search
WINDOW_OVERLAP = 3.0  # the factor by which windows that share pixels raise the variance of a sum
CLEAR_GAIN = 2.0  # standard errors by which a shift or a flip must improve the agreement
CLEAR_MATCH = 4.0  # standard deviations by which the agreement must exceed that of chance
ROLLS = 5  # along each axis, to measure chance

# The graph. Lengths are in neighbours, which lie `spacing` points apart.
POINTS_A_PIXEL = 4  # up to this factor, neighbours are adjacent points
PLAIN_SPREAD = 0.7  # without a guide
GUIDED_RADIUS, GUIDED_SPREAD = 3, 2.3
NEIGHBOURS = 12  # that a point keeps, with a guide
OWN_WEIGHT = 0.15  # of a point, against 1 for all its neighbours
GUIDE_FLOOR = 0.02  # added before the root, which would magnify the noise of black
CONTRAST = 0.014  # the difference of the colours' roots from which a link weakens

# The prior of two neighbours' times. Lengths are in steps.
ROUGHNESS = 1.1
JUMP, USUAL_JUMP = 0.06, 4.0  # the weight of a jump, and the length over which it falls by e
ANY_JUMP = 0.015  # the weight that is left at any distance
SURFACE_DEPTH = 2.2  # over which candidates share their brightness
SAME_SURFACE = 2.5

# The choice of surfaces.
UNTRUSTED = 0.01  # the weight of an invalid pixel of the first result
DIMMEST = 0.03  # of the median signal; it is added at the start, so that a dark point's photons count
LEAST_SIGNAL = 0.1  # photons, added likewise
START_STEPS = 2  # over the graph, by which the first result is spread
START_FLOOR = 1e-4  # the first probability of every other candidate
ROUNDS = 12
SHARPNESS = (0.8, 3.0)  # in the first round, and in the last
EVIDENCE_WEIGHT = 2.0  # the prior is sharpened, so the evidence must be too
EVIDENCE_STEP = 7.0  # the most by which a round moves the log-evidence
POOLING = 0.65  # the share of a point's evidence that it takes from its neighbours
ABSENT = 0.002  # the probability below which a surface's brightness is unknown
FINAL_POOLING = 0.3  # the share of the last probabilities that a point takes from its neighbours
FIRST_PHOTONS = 3.0  # the signal at which the first result weighs as much as the inference
MEAN_STEPS = 1.5  # from the median, over which a point's time is averaged

# Depth and signal within a surface.
REFINEMENTS = 3
SOLVER_STEPS = 10  # of conjugate gradients, in each
ANCHOR = 0.3  # photons' worth of trust in the chosen time, which holds points that have none
STIFFNESS = 40.0  # the cost of a squared bend, in photons' worth
CREASE = 0.4  # steps; a sharper bend is let go
SIGNAL_PHOTONS = 100.0  # at which a point's own signal weighs as much as its neighbours'
TEXTURE_FLOOR = 0.05  # of the brightest colour, and of the mean signal; darker detail hardly counts
TEXTURE_RIDGE = 0.01

# The average with the first result.
BRIGHT = 15.0  # signal photons, at which half of a measured bias is believed
FIRST_ERROR = 0.25  # times the first result's variance; a method widens that to cover its outliers
TIME_BIAS, SIGNAL_BIAS = 30.0, 10.0  # times the squared bias of the points, which are smoother than the scene

# Inpainting along the guide.
FAINT, UNSURE = 0.5, 2.0  # of the median signal, and pulse widths of error: such a pixel beside a hole belongs to it
SHADOW = 0.2  # of the median signal; a brighter point's own photons say more than the guide
RIM = 3  # points around a hole
STEP_LENGTH = 0.002  # of a path, in changes of the colours' roots

# Validity.
OUTSHONE, BLACK = 0.6, 0.05  # shares of its pixel's light, below which a point needs evidence of its own
LAYER_DEPTH = 5.0  # pulse widths within which points are counted as one layer
NEW_LAYER = 3.0, 0.05  # the factor by which a layer must grow, and the share of points that it must gain, for a warning
OWN_EVIDENCE = 1.5  # log-odds of a point, on average over 3 x 3

# The variance of the time.
POOLED_NOISE = 0.9  # over the information in 3 x 3 points
BEND_NOISE = 10.0  # times the squared bend, on average over 3 x 3
SLOPE_NOISE = 0.3  # times the squared slope, for each point that the footprint is wider than one
FIRST_NOISE = 0.5  # times the first result's variance, where the signal is dim
