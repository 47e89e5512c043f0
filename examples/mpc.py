"""Steer a vehicle by gradient-based model predictive control, through a model learned from its logs.

python examples/mpc.py record drives.csv
hybridfilt drives.csv experiment=train 'data.columns.input=[thrust_x,thrust_y]' position=false hydra.run.dir=vehicle
python examples/mpc.py steer vehicle/model.safetensors

Any trained model will do, such as one from `physics=state_space physics.order=4 training.loss=simulation`.
"""

import csv
import sys

import torch

import hybridfilt as hf

STEP = 0.2
GOAL = torch.tensor([4.0, 3.0], dtype=torch.float64)


def vehicle(state, thrust):
    """The truth, which the controller never sees: motors that are mounted askew, drag, and a crosswind."""
    position, velocity = state.split(2, -1)
    air = velocity - state.new_tensor([0.0, -1.0])
    push = thrust @ state.new_tensor([[2.0, 1.0], [-1.0, 2.0]]) - 0.4 * air.norm(dim=-1, keepdim=True) * air
    return torch.cat([position + STEP * velocity + STEP**2 / 2 * push, velocity + STEP * push], -1)


def record(path, drives=40, rows=40):
    """Log noisy positions under random thrust. A row's thrust acts until the next row."""
    generator, state = torch.Generator().manual_seed(0), torch.zeros(drives, 4, dtype=torch.float64)
    thrusts = (2 * torch.rand(rows // 4, drives, 2, generator=generator).double() - 1).repeat_interleave(4, 0)
    with open(path, "w", newline="") as file:
        writer = csv.writer(file)
        writer.writerow(["track", "time", "x", "y", "thrust_x", "thrust_y"])
        for row, thrust in enumerate(thrusts):
            seen = state[:, :2] + 0.01 * torch.randn(drives, 2, generator=generator)
            for drive, values in enumerate(torch.cat([seen, thrust], -1).tolist()):
                writer.writerow([drive, round(row * STEP, 6), *values])
            state = vehicle(state, thrust)


def steer(model, steps=30, horizon=6):
    """Drive to the goal and stay there. Returns the positions.

    A filter finds the model's own state, whatever that means, from the measured positions. Bare dynamics get a sensor
    and a vague prior; their first two components must be the position.
    """
    if isinstance(model, hf.Dynamics):
        model = hf.Model(model, hf.PositionSensor(2, 1e-4), (torch.zeros(model.size), 1.0))
    estimator, truth, path = hf.CubatureFilter(model), torch.zeros(4, dtype=torch.float64), []
    plan = torch.zeros(horizon, 2, dtype=torch.float64)
    with torch.no_grad():
        estimate = estimator(truth[None, :2], dt=0.0, control=plan[:1])
    for _ in range(steps):
        plan = best_plan(model, estimate.mean[-1], torch.cat([plan[1:], plan[-1:]]))
        thrust = plan[0].tanh()  # the motors give at most 1
        truth = vehicle(truth, thrust)
        path.append(truth[:2])
        with torch.no_grad():
            estimate = estimator(truth[None, :2], dt=STEP, control=thrust[None], state=estimate.state)
    return torch.stack(path)


def best_plan(model, start, guess):
    """The thrusts, before their tanh, that bring the model's position to rest at the goal."""
    plan = guess.clone().requires_grad_()
    optimiser = torch.optim.LBFGS([plan], max_iter=6, line_search_fn="strong_wolfe")

    def cost():
        states = [start]
        for thrust in plan.tanh():
            states.append(model.dynamics(states[-1], STEP, thrust))
        positions = model.sensor(torch.stack(states))
        velocities = positions.diff(dim=0) / STEP
        total = (positions[1:] - GOAL).square().sum() + 0.1 * velocities.square().sum() + 0.002 * plan.square().sum()
        (plan.grad,) = torch.autograd.grad(total, plan)
        return total.detach()

    optimiser.step(cost)
    return plan.detach()


if __name__ == "__main__":
    if sys.argv[1] == "record":
        record(sys.argv[2])
    else:
        nominal = hf.ConstantVelocity(2, 1.0, control_matrix=2 * torch.eye(2))
        for name, model in {"nominal physics": nominal, "learned model": hf.load(sys.argv[2])}.items():
            print(f"{name}: ends {(steer(model)[-1] - GOAL).norm():.3f} from the goal")
