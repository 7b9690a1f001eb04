"""What a kernel is asked to do, and why it stopped.

A *stage* is a kernel with the arguments ``(three sizes, table, state, z, u, out, work, steps, mode)``. It
takes `steps` rows of z and u, fills those of `out`, and moves `state` on. A row of u holds the inputs. It
may go on with the sample's own phase (or -1), and then its own noise: m variances, or a matrix.
"""

# The bits of a mode. With neither half, a filter only writes its prediction.
CORRECT, PREDICT = 1, 2
WHOLE = CORRECT | PREDICT
HAS_INPUT = 4  # a half step has its own u
SCORE = 8  # add the log-likelihood to the state
TRACE_ROTATION = 16  # trace what the square-root smoother needs
REPORT_ONLY = 32  # no half at all
STRICT = 64  # stop at a warning

# A fault is (row * m + channel) * FAULTS + kind.
FAULTS = 16
NOT_FINITE, OVERFLOW, INDEFINITE, CONTRADICTION, GAP, BAD_NOISE, UNSTABLE, ORDER = range(1, 9)
INACCURATE = 9  # a warning: the kernel ran on
PAUSE = 10  # no error: the rows before this one are done, and Python must prepare the state for the rest
