"""The constants of soft unmixing's model. They were chosen on the training scenes and on random simulated captures.

experiments/ablation.py weighs them. A `unit` is the pulse's sigma, or the step between candidates if longer.
"""

import math

# Candidates. A priority is in standard deviations above the background.
TILE = 16  # pixels along the side of a square that shares its candidates
PATCH = TILE // 2  # the same of the smallest square that has a histogram
STEP = 0.85  # pulse widths between candidates, at most
MOST_BINS = 2048  # of a patch's histogram, unless it has more photons than that
FEWEST_CANDIDATES, MOST_CANDIDATES = 32, 96  # of a tile, where the user gives no number
CANDIDATE_MULTIPLE = 8  # their number is a multiple of this, so that like frames get the same
CANDIDATE_BUDGET = 1 << 27  # pixels times candidates squared, up to which a tile may have more than the fewest
SCENE_PRIORITY = 2.5  # in the whole image, from which a depth counts towards the number of candidates
SURE = 5.0  # the priority of a certain peak; a higher one ranks no higher
FLANK = 4  # bins at each side of a peak that belong to it
FLANK_PRIORITY = 0.42  # of a peak's, for those bins: they hold the slopes of its surface
CORNER_PRIORITY = 0.8  # for a peak in the four patches across a tile's corner
AROUND_PRIORITY = 0.6  # for a peak in the tiles around
TIE_BREAK = 100  # a tile's own significance over this ranks the bins that are otherwise equal
SIGNAL_PRIORITY = 3.8  # from which a candidate's photons count towards the first signal
CANDIDATE_REACH = 0.7  # the share of the pulse's reach within which a photon bears on a candidate
MERGE = 0.2  # pulse widths within which a pixel's photons count as simultaneous
MERGE_FROM = 12  # photons a pixel at the candidates, from which merging them pays

# The likelihood.
FIRST_SIGNAL_RADIUS = 2  # pixels over which the first estimate of the signal is averaged
LIKE_SIGMAS = 4.0  # standard errors within which a neighbour's signal is like a pixel's own
SPARSE_FROM = 3.0  # mean(signal^2) / mean(signal)^2, from which an image is mostly sky; texture alone gives less
DIMMEST_SHARE = 0.5  # of the typical signal: what a darker pixel is assumed to have, so that its photons count
DIMMEST_SIGNAL = (0.1, 1.0)  # photons between which that floor lies
LEAST_READY = 0.02  # a photon that came when the detector was less ready counts no more towards the first signal
ODDS_REACH = 0.85  # the share of the pulse's reach within which a photon's odds are summed
MOST_LOG_ODDS = 35.0  # that a pixel may put against a time; four such messages still fit a float32
MOST_LOG_ODDS_AMONG_LAYERS = 4.0  # a pixel may hold photons of another layer only, and must not pull away
TAKEN_LOG_ODDS = math.log(1e-12)  # of a time that another layer has taken

# The prior of two neighbours' depths.
USUAL_JUMP = 20.0  # units; the prior of a jump falls by e over this
ANY_JUMP = 0.03  # the share of `jump` that is left at any distance
TEXTURE_JUMP = 1.0  # the share of `jump` that is added where the ambient light changes
TEXTURE_CONTRAST = 0.4  # the change of its logarithm that adds half of that
TEXTURE_FLOOR = 0.05  # of the mean ambient light; darker changes hardly count
BORDER_JUMP = 1e-3  # the floor of the prior among the empty pixels that complete the last tiles
ROUNDS = 2  # of message passing

# The posterior.
SAME_SURFACE = 3.0  # units
FARTHEST_RIVAL = 450.0  # units; or at kilometres of range a one-in-a-million alternative would move the mean
SCORING_STEPS = 3  # of Fisher scoring, by which a bright pixel leaves the grid
TIME_SPREAD = 0.5  # units; the standard deviation of the posterior's time, as the prior of those steps

# A pixel's own peak.
OWN_PEAKS = True  # whether it is weighed at all
PEAK_WINDOW = 3.5  # pulse widths in the window that looks for it
WINDOWS_A_WIDTH = 4  # so many positions of the window are tried within its width, at most
OWN_SIGMAS = 2.0  # standard errors by which a lone pixel's signal is taken to lie below its window's excess
PEAK_STEPS = 2  # of Fisher scoring from the window's middle
SCENE_SIGMAS = 3.0  # by which a depth must exceed the background of the whole image to count as the scene's
HIDDEN_SIGNAL = 0.01  # of a bin's noise; so an image that shows no depth at all allows any
FIRST_SHARE, SHARE_STEPS = 0.01, 6  # the start and the steps of the fit of a share of the pixels
SHARE_RANGE = (1e-6, 0.9)  # within which that share stays, so that no pixel's kind is certain beforehand
NOISE_PEAKS = 0.25  # a pixel; windows that noise fills more often are not looked at
UNSEEN_DEPTHS = 1e-3  # the prior of a lone pixel at a depth that the rest of the image does not show

# Validity.
LOG_ODDS_RANGE = (-3.0, 12.0)  # to which a pixel's evidence for a surface is bounded
FREE_PIXELS = 96  # so many can agree on the best of all depths, and so gain its log-odds from noise alone
OUTLINE_COST = 1.5  # log-odds that a pixel's length of outline between surface and sky must earn
SIGNAL_EDGE = 2.0  # standard errors; at such a step of the first signal, an outline costs a quarter of that
OUTLINE_ROUNDS = 4  # of the solver; only the sign of its image matters
GLOW_EDGES = (-5.0, -2.5, -1.0, 1.0, 2.5, 5.0)  # pulse widths that bound a return's early flank, core and late flank
GLOW_SHARE = 0.2  # of the core's excess; with more in both flanks, it is a glow
GLOW_RADIUS = 5  # pixels over which that is judged
REGION_MARGIN = 10.0  # log-odds by which a region must beat the best that noise does

# Reflectivity.
BETA_ALPHA = 0.85  # the default weight of its penalty
SIGNAL_SPREAD = 0.5  # the relative error of the first signal
BETA_POWER = 0.6  # of the mean count, by which `beta_alpha` falls
REFERENCE_PHOTONS = 2.0  # a pixel, at which the two betas hold as they are given
AMBIENT_TEXTURE = True  # whether the texture of a background map is used
TEXTURE_RADIUS = 4  # pixels; finer detail of the ambient light is compared with the signal's
TEXTURE_SMOOTHING = 2.0  # the relative rise of `beta_alpha` where that detail predicts the signal's
TEXTURE_PHOTONS = 10.0  # background photons for each of signal, at which an estimated map shows half of the detail
FALL_OFF_RANGE = (0.4, 4.0)  # of the mean depth, within which the signal is taken to fade with range

# Depth within a surface. Lengths are in pulse widths.
BETA_Z = 2.0  # the default weight of its penalty
COARSE_GRID = 8.0  # information times the squared step, from which the grid's error exceeds the photons'
EDGE = 1.5  # a step of the posterior's depth beyond which the penalty lets go
EDGE_IN_NOISE = 2.5  # the same at most, in standard errors of a pixel
SLOPE = 0.2  # steps below this cost their square, so slopes stay smooth
NOISE_RADIUS = 2  # pixels over which that standard error is averaged
ANCHOR = 0.4  # photons' worth of trust in the posterior's depth, which holds pixels that have none

# The variance of the depth; experiments/fit_depth_std.py refits these.
UNCOVERED = 0.05  # the share of the errors that may lie beyond twice `depth_std`; not fitted
POOLED_NOISE = 1.1  # over the pooled information
ROUGH_NOISE = 0.82  # over the sum of a pixel's information and that of its neighbours
NEIGHBOUR_ERROR = 2.3  # the variance of what neighbours say of a pixel, in squared local steps
RUGGED_POWER = 0.16  # of the mean step around, by which those grow
ROUNDING_NOISE = 0.49  # of the rounding to a tick, where the pulse is shorter
BLIND_NOISE = 0.14  # of a depth that lies anywhere in the blind middle of its tick
RIVAL_ODDS = 39.0  # the factor on the odds of a pixel's other surfaces
INPAINTING_NOISE = 37.0  # times the relief, where no pixel around is valid
POOLED_RADIUS, RUGGED_RADIUS = 3, 8  # pixels over which the information, and the steps, are pooled
LARGEST_STEP = 2.0  # pulse widths; a larger step is an edge, and makes the surface no rougher
INPAINTING_RADIUS, RELIEF_RADIUS = 4, 12  # pixels over which invalid ones, and the relief around them, are averaged

# Real pulses trail off. Between these multiples of the pulse's reach, up to this share of a return is its own tail.
TAILS = ((1, 2, 0.3), (2, 4, 0.1))
LAYER_RADIUS = 2  # pixels over which a layer's strength is averaged
