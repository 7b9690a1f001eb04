"""What a kernel is asked to do, and why it stopped.

A *stage* is a kernel with the arguments ``(three sizes, table, state, z, u, out, work, steps, mode)``. It
takes `steps` rows of z and u, fills those of `out`, and moves `state` on. A row of u holds the inputs. It
may go on with the sample's own phase (or -1), and then its own noise: m variances, or a matrix.
"""

# The bits of a mode. With neither CORRECT nor PREDICT, a filter only writes its prediction to `out`.
CORRECT, PREDICT = 1, 2
WHOLE = CORRECT | PREDICT
HAS_INPUT = 4  # this half step was given u; without it, predict takes the u that correct was given
SCORE = 8  # add the log-likelihood to the state
TRACE_ROTATION = 16  # also trace the orthogonal transformations, which the square-root smoother needs
REPORT_ONLY = 32  # neither half, as a mode that is not zero
STRICT = 64  # stop at INACCURATE, instead of running on

# A kernel returns 0, or the fault (row * m + channel) * FAULTS + kind, where the kind is one of these.
FAULTS = 16
NOT_FINITE = 1  # a sample, an input or an innovation is infinite
OVERFLOW = 2  # x or P has overflowed
INDEFINITE = 3  # round-off has made an innovation variance negative
CONTRADICTION = 4  # a noise-free channel differs from the value that the past determines
GAP = 5  # a value is missing, and this block cannot do without it
BAD_NOISE = 6  # a sample's own R is not a covariance
UNSTABLE = 7  # round-off grows in a state that the filter takes to be known exactly
ORDER = 8  # a correction was asked for while another is pending
INACCURATE = 9  # a warning that cancellation has cost many digits; the kernel ran on
PAUSE = 10  # no error: the rows before this one are done, and Python must prepare the state for the rest
