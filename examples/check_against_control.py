"""A periodic design, checked line by line against control.dlqe on the circulant and lifted forms."""

import control
import numpy as np

import systems

# A cart whose position is measured at every step, and its speed at every third.
plant = control.ss([[1, 0.1], [0, 0.95]], [[0], [0.1]], np.eye(2), 0, 0.1)
model = systems.multirate(plant, every=[1, 3], Q=np.diag([1e-3, 1e-2]), R=np.diag([0.5, 0.02]))
design = systems.steady_state(model, method="structured")  # this method builds neither form
p, n, m = model.period, model.nstates, model.noutputs


def check(what, ours, theirs):
    difference = np.abs(ours - theirs).max() / np.abs(theirs).max()
    print(f"  {what:56}{difference:8.1e}")
    assert difference < 1e-10


def dlqe(A, C, Q, R):
    """dlqe rejects a covariance that is asymmetric by round-off."""
    return control.dlqe(A, np.eye(len(A)), C, (Q + Q.T) / 2, (R + R.T) / 2)


print(f"Circulant form, {n * p} states (relative differences)")
circulant = systems.to_circulant(model)
Q, R, _ = systems.circulant_noise(model)  # its N is zero, as the model's is
gain, P, poles = dlqe(circulant.A, circulant.C, Q, R)
gain, P = gain.reshape(p, n, p, m), P.reshape(p, n, p, n)
for k in range(p):
    after = (k + 1) % p
    check(f"P_pred[{k}] is block ({k}, {k}) of P", design.P_pred[k], P[k, :, k])
    check(f"predictor_gain[{k}] is block ({after}, {k}) of L", design.predictor_gain[k], gain[after, :, k])
check(
    "the multipliers are as large as the poles to the power p",
    np.repeat(np.abs(design.multipliers), p),
    np.sort(np.abs(poles))[::-1] ** p,
)

print(f"Lifted form, {n} states and {m * p} outputs")
for k in range(p):
    lifted = systems.to_lifted(model, phase=k)
    Q, R, N = systems.lifted_noise(model, phase=k)
    # The lifted noises are correlated and dlqe has no cross term, so remove what the samples reveal.
    revealed = N @ np.linalg.inv(R)
    gain, P, _ = dlqe(lifted.A - revealed @ lifted.C, lifted.C, Q - revealed @ N.T, R)
    gain = gain + revealed
    check(f"P_pred[{k}] is P, lifting from phase {k}", design.P_pred[k], P)
    last = (k - 1) % p
    check(f"predictor_gain[{last}] is the last block of L", design.predictor_gain[last], gain[:, -m:])
