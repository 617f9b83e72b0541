"""Costs and gradients as users write them, in NumPy alone."""

import numpy as np

PENDULUM = {
    "model": {"kind": "landscape", "coordinates": ["q", "w"], "drift": ["w", "-sin(q) - drag*w"]},
    "parameters": {"drag": 0.4},
    "control": {"horizon": 2, "gamma_u": 0.5, "terminal_weight": 3, "running_cost": "q**2/2"},
    "states": {"initial": [0.5, 0], "target": [2, 0]},
}


def pendulum(scheme, fixed=None, drag=0.4, gamma=0.5, delta=3.0, transposed=True, dtype=float):
    """The cost by `scheme`, and its gradient by the complex step or by a continuous adjoint."""
    target = np.array([2.0, 0.0])

    def f(x, u):
        return np.stack([x[..., 1], -np.sin(x[..., 0]) - drag * x[..., 1]], axis=-1) + u

    def rate(x, u):
        return gamma * (u**2).sum(-1) / 2 + x[..., 0] ** 2 / 2

    def march(u):
        steps = fixed or len(u) - (scheme not in ("euler", "rk4 constant"))
        h, x, cost = 2 / steps, np.array([0.5, 0]) + 0 * u[0], 0
        path = [x]
        for k in range(steps):
            a, b = u[k], u[k if scheme in ("euler", "rk4 constant") else k + 1]
            if scheme in ("euler", "euler nodes", "continuous euler"):
                y, part = x + h * f(x, a), rate(x, a)
            elif scheme == "symplectic":
                w = x + h * f(x, a) * [0, 1]
                y, part = w + h * f(w, a) * [1, 0], rate(x, a)
            elif scheme in ("implicit", "trapezoid"):
                theta, y = 1 if scheme == "implicit" else 0.5, x
                for _ in range(16):
                    y = x + h * ((1 - theta) * f(x, a) + theta * f(y, b))
                part = (1 - theta) * rate(x, a) + theta * rate(y, b)
            else:
                k1 = f(x, a)
                k2 = f(x + h / 2 * k1, (a + b) / 2)
                k3 = f(x + h / 2 * k2, (a + b) / 2)
                y = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + f(x + h * k3, b))
                part = (rate(x, a) + rate(y, b)) / 2
            x, cost = y, cost + h * part
            path.append(x)
        return cost + delta * ((x - target) ** 2).sum(-1) / 2, path, h

    def pull(x, p):
        jacobian = np.array([[0, 1], [-np.cos(x[0]), -drag]])
        return (jacobian.T if transposed else jacobian) @ p + [x[0], 0]

    def function(u):
        if not scheme.startswith("continuous"):
            steps = 1e-20j * np.eye(u.size).reshape(-1, *u.shape).swapaxes(0, 1)
            costs = march(u[:, None] + steps)[0]
            return dtype(costs[0].real), (costs.imag / 1e-20).reshape(u.shape).astype(dtype)
        cost, path, h = march(u)
        p = [delta * (path[-1] - target)]
        for x, before in zip(path[:0:-1], path[-2::-1], strict=True):
            guess = p[-1] + h * pull(x, p[-1])
            if scheme != "continuous euler":
                guess = (p[-1] + guess + h * pull(before, guess)) / 2
            p.append(guess)
        gradient = h * (gamma * u + np.array(p[::-1]))
        if scheme == "continuous euler":
            gradient[-1] = 0
        else:
            gradient[[0, -1]] /= 2
        return cost, gradient

    return function


ALLEN_CAHN = {
    "model": {
        "kind": "field",
        "fields": ["y"],
        "controls": ["reaction"],
        "reaction": ["0.02*laplacian(y) + 2*(y - y**3)"],
    },
    "domain": {"coordinates": ["x"], "bounds": [[0, 2]], "shape": [32], "boundary": "periodic"},
    "control": {"horizon": 1, "terminal_weight": 4},
    "states": {"initial": "0.5*cos(pi*x)", "target": "sin(pi*x)"},
}


def allen_cahn(spectral=True, fixed=None, volume=2 / 32, cubic=3.0, diffusion=0.02):
    """Semi-implicit Euler with a row for each step, and its discrete adjoint."""
    x, k = (np.arange(32) + 0.5) / 16, np.pi * np.arange(17)
    squares = k**2 if spectral else (32 * np.sin(k / 32)) ** 2

    def function(u):
        h, path = 1 / (fixed or len(u)), [0.5 * np.cos(np.pi * x)]

        def smoothed(z):
            return np.fft.irfft(np.fft.rfft(z) / (1 + h * diffusion * squares))

        for row in u:
            path.append(smoothed(path[-1] + h * (2 * (path[-1] - path[-1] ** 3) + row)))
        miss, gradient = path[-1] - np.sin(np.pi * x), h * u
        p = 4 * miss
        for n in reversed(range(len(u))):
            p = smoothed(p)
            gradient[n] += h * p
            p = p * (1 + 2 * h * (1 - cubic * path[n] ** 2))
        return volume * (h * (u**2).sum() / 2 + 2 * miss @ miss), volume * gradient

    return function


def changed(function, index, factor):
    """`function` with some entries of its gradient multiplied."""

    def wrong(u):
        cost, gradient = function(u)
        gradient[index] *= factor
        return cost, gradient

    return wrong
