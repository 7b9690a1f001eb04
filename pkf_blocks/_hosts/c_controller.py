"""What a `Controller` adds to the C header of its estimator, marked up as in `c_source`."""

import numpy as np

from .._pipeline.controller import Controller, law_of
from .c_parts import HeaderParts, parts_of
from .c_tables import TYPES

# The estimator's inputs are the controller's results, and its calls become parts of the one step.
_RENAMED = {"NINPUTS": "NRESULTS", "correct": "estimate", "predict": "move", "step": "filter"}

_STEP = """
/* One step of the controller: take the samples z and the reference r, and write the plant's input u.
 * The estimator moves on with u as it is after any limits, so nothing winds up.
 * A null r means zero. @reference
 * This law has no reference, so r is not read. @!reference
 */
static inline int $_step($_state *s, const $_real *z, const $_real *r, $_real *u)
{
    const long k = s->phase;
    $_state trial = *s;
    $_real command[$_NRESULTS];
    $_real unused[$_NRESULTS]; @predictor
    int status = $_estimate(&trial, z, 0, command); /* bias - gain x[k|k] */ @!predictor
    if (status != $_OK) return status; @!predictor
    int status; @predictor
    $_report(k, s->x, 0, command); /* bias - gain x[k|k-1] */ @predictor
    (void)k;
    (void)r; @!reference
    for (int i = 0; i < $_NRESULTS; i++) {
        for (int j = 0; r && j < $_NINPUTS; j++) command[i] += $_J[k][i][j] * r[j]; @reference
        if (!$_finite(command[i])) return $_NONFINITE;
        if (command[i] < $_low[i]) command[i] = $_low[i]; @limits
        if (command[i] > $_high[i]) command[i] = $_high[i]; @limits
    }
    status = $_move(&trial, command); @!predictor
    status = $_filter(&trial, z, command, unused); @predictor
    if (status != $_OK) return status;
    *s = trial;
    for (int i = 0; i < $_NRESULTS; i++) u[i] = command[i];
    return $_OK;
}
"""


def controller_parts(block: Controller, dtype: str) -> HeaderParts:
    """Those of the estimator followed by the law, whose table J is the reference gain."""
    parts = parts_of([block.estimator, law_of(block)], block.ncontrols)
    parts.kind += ", with a control law"
    parts.conditions |= {"controller", "controls"}
    if block.ncontrols:
        parts.conditions.add("reference")
    if block.predictor:
        parts.conditions.add("predictor")
    if block.limits is not None:
        largest = float(
            np.finfo(TYPES[dtype]).max
        )  # stands for no limit, since C has no literal for infinity
        parts.fixed["low"], parts.fixed["high"] = np.clip(block.limits, -largest, largest)
        parts.conditions.add("limits")
    return parts


def with_step(estimator_text: str) -> str:
    for old, new in _RENAMED.items():
        estimator_text = estimator_text.replace(f"$_{old}", f"$_{new}")
    return estimator_text + _STEP
