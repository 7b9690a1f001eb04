"""One closed loop in simulate_loop, python-control, PathSim and bdsim. Needs the pathsim and bdsim extras.

All four get the same sensor noise. The last two integrate the continuous plant.
"""

import bdsim
import control
import matplotlib.pyplot as plt
import numpy as np
from pathsim import Connection, Simulation, blocks, solvers
from scipy.linalg import expm

import pkf_blocks as pkf
import systems

dt, steps, x0 = 1 / 40, 160, np.array([2.0, 0, 0])
sensors = ["imu", "wheel", "gps"]
F, B, C = np.array([[0.0, 1, 0], [0, 0, 1], [0, 0, -2]]), np.array([[0.0], [0], [2]]), np.eye(3)[::-1]
vehicle = control.ss(F, B, C, 0, outputs=sensors).sample(dt)
R = np.diag([0.04, 0.01, 0.04])
model = systems.multirate(vehicle, [1, 4, 40], Q=np.diag([1e-4, 1e-4, 1e-2]), R=R)
calm = systems.multirate(vehicle, [1, 4, 40], Q=0, R=R)
estimator = pkf.KalmanFilter(model, P0=4)
feedback = pkf.Gain(-systems.lqr(model, np.diag([10, 1, 0]), 1).gain)
controller = estimator >> feedback  # from the sensors, and its own u, to u

loop = pkf.simulate_loop(calm, estimator, feedback, steps, rng=0, x0=x0)
time, noise = np.arange(steps) * dt, loop.measurement_noise


def in_python_control():
    """Signals join by label. The noise enters as three more inputs of the plant."""
    noises = ["v[0]", "v[1]", "v[2]"]
    wide_B, D = np.hstack([vehicle.B, np.zeros((3, 3))]), np.eye(3, 4, 1)
    plant = control.ss(vehicle.A, wide_B, C, D, dt, inputs=["u[0]", *noises], outputs=sensors)
    system = control.interconnect(
        [plant, controller.to_iosystem(outputs="u[0]")], inputs=noises, outputs=sensors
    )
    return control.input_output_response(system, time, noise.T, [x0, controller.state]).states[0]


def in_pathsim():
    """Sample k is taken at t = k dt."""
    plant, digital, scope = (
        blocks.StateSpace(F, B, C, np.zeros((3, 1)), x0),
        pkf.to_pathsim(controller),
        blocks.Scope(),
    )
    parts = [plant, digital, scope]
    wires = [Connection(digital[0], plant[0], digital["u[0]"]), Connection(plant[2], scope)]
    for i, name in enumerate(sensors):
        source, total = blocks.Source(lambda t, i=i: noise[round(t / dt), i]), blocks.Adder()
        parts += [source, total]
        wires += [
            Connection(plant[i], total[0]),
            Connection(source, total[1]),
            Connection(total, digital[name]),
        ]
    Simulation(parts, wires, dt=dt / 4, Solver=solvers.RK4, log=False).run(time[-1])
    return scope.read()[1][0, ::4]


def in_bdsim():
    """Sample k is taken at t = (k + 1) dt, so the plant starts one step before x0."""
    sim = bdsim.BDSim(sysargs=False, graphics=False, progress=False, quiet=True, toolboxes=False)
    diagram = sim.blockdiagram()
    plant = diagram.LTI_SS(F, B, C, x0=expm(-F * dt) @ x0)
    digital = pkf.to_bdsim(controller, diagram.clock(dt))
    source, total = diagram.FUNCTION(lambda t: noise[round(t / dt) - 1]), diagram.SUM("++")
    diagram.connect(diagram.TIME(), source)
    diagram.connect(plant, total[0])
    diagram.connect(source, total[1])
    diagram.connect(total, digital[0])
    diagram.connect(digital, plant, digital[1])
    diagram.compile()
    out = sim.run(diagram, steps * dt, solver_args={"rtol": 1e-9, "atol": 1e-12})
    return np.interp(time + dt, out.t, out.x[:, 0])


positions = {"python-control": in_python_control(), "PathSim": in_pathsim(), "bdsim": in_bdsim()}
figure, ax = plt.subplots(figsize=(6, 3.2), layout="constrained")
ax.plot(time, loop.x[:, 0], "k", linewidth=1, label="simulate_loop")
print("Largest difference in position from simulate_loop:")
for i, (host, position) in enumerate(positions.items()):
    print(f"  {host:16}{np.abs(position - loop.x[:, 0]).max():.1e} m")
    ax.plot(time[4 * i :: 12], position[4 * i :: 12], "osD"[i], markersize=5, label=host)
ax.set(xlabel="time from the first sample (s)", ylabel="position (m)", title="One loop in four simulators")
ax.legend()
figure.savefig("hosts.png", dpi=90)
