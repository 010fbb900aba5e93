"""The filter's priors and tolerances. Sizes of parameters are in widths of their ranges."""

# The prior rate of each kind of event, for a batch. `events` says what each is.
RATES = {
    "jump": 0.003,
    "joint jump": 0.0005,
    "bias": 0.00005,
    "rise": 0.001,
    "fall": 0.001,
    "outlier": 0.000001,
    "small outlier": 0.01,
    "slight slope change": 0.001,
    "slope change": 0.001,
    "sharp slope change": 0.0005,
    "joint slope change": 0.0002,
}
REPAIR = 0.1  # the rate at which a sensor's bias ends
RETURN = 0.001  # the fixed share of the hypothesis that nothing has moved
DECLARED = 0.9  # the probability of a jump that the user has declared
DRIFTING_AT_FIRST = 0.25  # the probability of a drift that began before the first batch

# The sizes of events.
TILES = 8, 3  # Gaussians along a range, for a jump to anywhere in it; fewer for a mere tangent
NEAR_JUMP = 0.04  # half of the jumps in one parameter are about this size instead
LEAST_JUMP = 2.0  # standard errors of a batch, within which the prior has next to no jumps
FIRST_SLOPE = 0.035  # of the prior's deviation: the first slope in a tick, for the smoother
SMALL_OUTLIER = 3.0  # standard errors
JOINT_JUMP = 0.2  # of each parameter, and of an outlier's effect
SLOPES = {
    "slight slope change": 4e-4,
    "slope change": 2e-3,
    "sharp slope change": 1e-2,
    "joint slope change": 5e-3,
}  # a batch
RISE = 1.9, 0.5  # the mean and the deviation of a change in the noise's log: seven times, or so
DELAYS = 6  # points in a batch at which a dynamic simulator's jump may come
TRANSIENT = 0.5  # of its size: the doubt about its transient, and what each batch keeps of that

# The noise.
TAIL = 0.2  # 1 / ν of Student's t: spikes lose their pull, and Gaussian noise pays 7%
GROSS_SHARE = 1e-3  # of the readings, in each e-fold of size, which bounds what one can prove
GROSS = 6.0  # deviations from its neighbours' median, at which a reading is set apart (Hampel)
LEAST_NOISE = 1e-5  # of an output's spread, so that exact data keeps the algebra within rounding
ASSUMED_NOISE = 0.01  # of it, while the readings are too few to show their noise
LIKE_THE_FLEET = 0.5  # the deviation of the log of a unit's noise, about that of its fleet
COUNT_OFFSET = 0.5  # added to a count's variance, whose tail is long beside a low mean's root
CONTRADICTED = 6.0, 1.5, 3.0  # nats against a stated noise; and times too small, or too large

# The medians of the priors on the errors' scales.
LENGTH = 5.0  # rows, of the noise's correlation
FADING = 0.2  # of the lasting error, in a batch
RENEWAL = 0.25  # of the noise's variance: the most that a batch adds to the discrepancy's

# The mixture, and its update.
HYPOTHESES = 16
FLATTENING = 0.3  # the power of the weights, in the cost of merging two hypotheses
NEGLIGIBLE = 20.0  # nats behind the best, at which a hypothesis is dropped
ITERATIONS = 5  # of Gauss-Newton, at most, after a first that only finds the bulk of the readings
CONVERGED = 0.5  # nats that a step may still gain
STRIDE = 0.25  # the longest step of an iteration

# The past.
HORIZON = 30  # batches back at which an event can be placed
CHECKPOINT = 6  # batches between the saved beliefs from which readings are filtered again
WINDOW = 40, 60  # batches: the window is cut to the first when it reaches the second
READINGS = 3000  # in the window, beyond which it is thinned; a new batch may have half
MARGIN = 3.0  # times the evidence that the false-alarm rate would need, if the model were known
SAME_CHANGE = 2  # batches after an alarm, in which a further jump is part of its change
RELEARN = 1.5, 40  # the variances are learned when the batches grow so much, or by so many
JITTER = 0.5  # the most that those two are stretched by, for a unit of a fleet
USUAL = 10  # batches that show how well one tells the parameters
BEST_FIT = 400  # rows whose inputs the estimate fits best, beside a discrepancy

# The plain forecasts, and their stacking.
MEMORIES = 1.0, 0.8, 0.1  # the weight that a batch keeps at the next, in least squares
DAMPING = 10.0  # times the prior's precision, which holds back a step of that
RESIDUAL_LENGTHS = 1e-3, 1.0, 10.0, 100.0, 1000.0  # rows, over which the last residual fades
TREND_DISCOUNTS = 0.2, 1.0  # batches, over which a residual's weight in its trend falls
RIDGE = 1.0  # of a batch's loss: the cost of giving one plain forecast all the weight
STACK_MEMORY = 0.99  # the weight that a batch's errors keep at the next
