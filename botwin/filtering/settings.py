"""The filter's priors and tolerances. Sizes of parameters are in widths of their ranges."""

# The prior rate of each kind of event, for a batch. `events` says what each is.
RATES = {
    "jump": 0.003,
    "joint jump": 0.0005,
    "bias": 0.00005,
    "rise": 0.001,
    "fall": 0.001,
    "outlier": 0.000001,
    "odd batch": 0.01,
    "slight turn": 0.001,
    "turn": 0.001,
    "sharp turn": 0.0005,
    "joint turn": 0.0002,
}
RATE_WEIGHT = 50.0  # batches that those rates are worth, as a beta prior
FORGETTING = 0.995  # for a batch, of the counts from which the rates are learned
REPAIR = 0.1  # the rate at which a sensor's bias ends
RETURN = 0.001  # the fixed share of the hypothesis that nothing has moved
DECLARED = 0.9  # the probability of a jump that the user has declared
DRIFTING_AT_FIRST = 0.25  # the probability of a drift that began before the first batch

# The sizes of events.
TEETH = 8, 3  # Gaussians along a range, for a jump to anywhere in it; fewer for a mere tangent
NEAR_JUMP = 0.04  # half of the jumps in one parameter are about this size instead
LEAST_JUMP = 2.0  # standard errors of a batch, within which the prior has next to no jumps
FIRST_SLOPE = 0.035  # of the prior's deviation: a slope in a batch, when looking back
LARGE_MOVE = 0.1  # from where a parameter was heading, which is a change however it came about
ODD = 3.0  # standard errors, of an odd batch
JOINT_JUMP = 0.2  # of each parameter, and of an outlier's effect
SLOPES = {"slight turn": 4e-4, "turn": 2e-3, "sharp turn": 1e-2, "joint turn": 5e-3}  # a batch
RISE = 1.9, 0.5  # the mean and the deviation of a change in the noise's log: seven times, or so
DELAYS = 6  # points in a batch at which a dynamic simulator's jump may come
REVISION = 0.15  # of its size: the doubt about it in the next batches
TRANSIENT = 0.5  # of a jump's effect: the doubt about how much of it shows at once

# The noise.
TAIL = 0.2  # 1 / ν of Student's t: spikes lose their pull, and Gaussian noise pays 7%
GROSS_SHARE = 1e-3  # of the readings, in each e-fold of size, which bounds what one can prove
GROSS = 6.0  # deviations from its neighbours' median, at which a reading is set apart (Hampel)
LEAST_NOISE = 1e-5  # of an output's spread, so that exact data keeps the algebra within rounding
ASSUMED_NOISE = 0.01  # of it, while the readings are too few to show their noise
CONTRADICTED = 6.0, 1.5, 3.0  # nats against a stated noise; and times too small, or too large

# The medians of the priors on the errors' scales.
LENGTH = 5.0  # rows, of the noise's correlation
FADING = 0.2  # of the lasting error, in a batch
RENEWAL = 0.002  # of the discrepancy's shape, in a batch
FASTEST = 0.1  # the most of that: any faster, and it could hide the parameters' motion

# The mixture, and its update.
HYPOTHESES = 16
FLATTENING = 0.3  # the power of the weights, in the cost of merging two hypotheses
NEGLIGIBLE = 20.0  # nats behind the best, at which a hypothesis is dropped
ITERATIONS = 6  # of Gauss-Newton, at most
CONVERGED = 0.5  # nats that a step may still gain
STRIDE = 0.25  # the longest step of an iteration

# The past.
HORIZON = 30  # batches back at which an event can be placed
CHECKPOINT = 6  # batches between the saved beliefs from which readings are filtered again
WINDOW = 40, 60  # batches: the window is cut to the first when it reaches the second
READINGS = 3000  # in the window, beyond which its older batches are thinned
SAME_CHANGE = 2  # batches after an alarm, in which a further jump is part of its change
RELEARN = 1.5, 40  # the variances are learned when the batches grow so much, or by so many
USUAL = 10  # batches that show how well one tells the parameters
BEST_FIT = 400  # rows whose inputs the estimate fits best, beside a discrepancy
