"""Forward-backward sweeps as people write them: P1 elements, Fourier modes and particles.

They share no code with the product. Each returns a problem and its arrays, and `bug` seeds a fault.
"""

from functools import cache

import numpy as np
from scipy.optimize import root
from scipy.sparse.linalg import factorized


def converged(sweep, control):
    """The arrays of the `sweep` that returns the control which it was given."""
    options = {"ftol": 1e-5, "fatol": 0, "maxfev": 200, "sigma_0": 0.1}
    found = root(lambda u: u - sweep(u)["control"], control, method="df-sane", options=options)
    assert found.success, found.message
    return sweep(found.x)


def march(first, rate, steps, order, step):
    """Euler's or Heun's rule for the `rate`(i, y). `step`(y, rate) adds the linear part."""
    rows = [first]
    for i in range(steps):
        now = rate(i, rows[i])
        new = step(rows[i], now, now)
        rows.append(step(rows[i], now, rate(i + 1, new)) if order == 2 else new)
    return np.array(rows)


def lagged(rows):
    return np.concatenate([rows[:1], rows[:-1]])


def heat_problem(dimensions):
    return {
        "model": {"kind": "field", "fields": ["c"], "reaction": ["k*laplacian(c) - c**3 + f"]},
        "parameters": {"k": 0.1, "b": 2.0},
        "inputs": {"f": {"weight": 0.05, "bounds": [-0.5, 2.0]}},
        "walls": {"c": {"x_low": {"value": 0}, "x_high": {"gradient": "-b*c"}}},
        "domain": {
            "coordinates": ["x", "y"][:dimensions],
            "bounds": [[0, 1]] * dimensions,
            "shape": [32 // dimensions] * dimensions,
        },
        "control": {
            "horizon": 1.0,
            "terminal_cost": 0,
            "running_cost": f"(c - 1.5*x*sin(pi*t){'*(1 + cos(pi*y)/3)' * (dimensions - 1)})**2/2",
        },
        "states": {"initial": "0"},
    }


@cache
def elements(bug="", cells=32, steps=60, order=2, dimensions=1, grading=1.0):
    """scikit-fem's P1 elements, with Crank-Nicolson or implicit Euler steps for the diffusion."""
    import skfem
    from skfem.models import laplace, mass

    axes = [np.linspace(0, 1, cells + 1) ** grading] * dimensions
    mesh = skfem.MeshLine(*axes) if dimensions == 1 else skfem.MeshTri.init_tensor(*axes)
    basis = skfem.Basis(mesh, mesh.elem())
    x, y = mesh.p[0], mesh.p[1] if dimensions == 2 else 0.5
    right = basis.boundary(mesh.facets_satisfying(lambda z: z[0] == 1))
    M, t, dt = mass.assemble(basis), np.linspace(0, 1, steps + 1), 1 / steps
    k = 0.15 if bug == "diffusivity" else 0.1

    def stepper(robin=2.0, held=x == 0):
        A, free = k * (laplace.assemble(basis) + robin * mass.assemble(right)), ~held
        solve = factorized((M + dt / order * A)[free][:, free].tocsc())
        explicit = M - dt * (1 - 1 / order) * A

        def step(z, now, then):
            new = np.zeros_like(z)
            new[free] = solve((explicit @ z + dt * (M @ (now + then)) / 2)[free])
            return new

        return step

    walls = {
        "adjoint Neumann for Robin": {"robin": 0},
        "adjoint Robin sign": {"robin": -2.0},
        "adjoint Neumann for Dirichlet": {"held": x < 0},
        "adjoint Dirichlet for Robin": {"held": x % 1 == 0},
        "Neumann for Dirichlet": {"held": x < 0},
    }
    backward = stepper(**walls.get(bug, {}))
    forward = backward if bug == "Neumann for Dirichlet" else stepper()
    late = dt if bug == "data lagged" else 0
    wanted = 1.5 * x * np.sin(np.pi * (t[:, None] - late)) * (1 + np.cos(np.pi * y) / 3)
    inverse = factorized(M.tocsc())

    def state(f):
        return march(0 * x, lambda i, c: f[i] - c**3, steps, order, forward)

    def sweep(f):
        c = state(f)
        miss = {
            "mass matrix missing": lambda r: inverse(r.T).T,
            "mass matrix doubled": lambda r: r @ M,
            "tracking term doubled": lambda r: 2 * r,
            "miss cubed": lambda r: r + r**3,
        }.get(bug, lambda r: r)(c - wanted)
        slope = {
            "Jacobian missing": 0 * c,
            "Jacobian's sign": -3 * c**2,
            "state not reversed": 3 * c[::-1] ** 2,
            "Jacobian of a square": 2 * c,
        }.get(bug, 3 * c**2)
        p = march(0 * x, lambda i, p: miss[~i] - slope[~i] * p, steps, order, backward)[::-1]
        free = -(p @ M if bug == "mass matrix in the law" else p) / 0.05
        bounds = (-np.inf, np.inf) if bug.startswith(("bounds", "clipped")) else (-0.5, 2.0)
        return {"state": c, "costate": p, "control": free.clip(*bounds)}

    found = converged(sweep, 0 * wanted)
    if bug.startswith("clipped"):
        found["control"] = found["control"].clip(-0.5, 2.0)
    if bug == "clipped and run again":
        found["state"] = state(found["control"])
    shape, nodes = [cells + 1] * dimensions, np.lexsort(mesh.p[::-1])
    found = {name: values[:, nodes].reshape(-1, *shape) for name, values in found.items()}
    return heat_problem(dimensions), {"t": t, **dict(zip("xy", axes, strict=False)), **found}


def ring_problem(model, control, initial, target):
    return {
        "model": {"kind": "field", "fields": ["phi"], **model},
        "domain": {"coordinates": ["x"], "bounds": [[0, 5]], "shape": [48], "boundary": "periodic"},
        "control": control,
        "states": {"initial": initial, "target": target},
    }


class Ring:
    """Fourier modes on [0, 5), with exponential time differencing."""

    def __init__(self, points):
        self.x, self.k = 5 * np.arange(points) / points, 2 * np.pi / 5 * np.arange(points // 2 + 1)
        self.angle = 2 * np.pi * self.x / 5

    def times(self, symbol, values):
        return np.fft.irfft(np.array(symbol) * np.fft.rfft(values))

    def d(self, values, order=1):
        return self.times((1j * self.k) ** order, values)

    def stepper(self, symbol, dt):
        z = dt * symbol + 1e-6 * (symbol == 0)
        weights = np.exp(dt * symbol), dt * np.expm1(z) / z, dt * (np.expm1(z) - z) / z**2
        return lambda y, now, then: self.times(weights, [y, now, then - now]).sum(axis=0)


@cache
def neural_field(bug="", points=48, steps=50, order=2):
    """φ̇ = 0.1 φ″ − 0.6 φ′ − φ + K ∗ tanh φ − 0.2 ∫φ + S, with a kernel that is off centre."""
    reaction = (
        "0.1*laplacian(phi) - 0.6*diff(phi, x) - phi - 0.2*integral(phi)"
        " + convolve(2*exp(-4*(x - 0.5)**2), tanh(phi))"
    )
    problem = ring_problem(
        {"controls": ["reaction"], "reaction": [reaction]},
        {"horizon": 1.0, "gamma_v": 0.5, "terminal_weight": 3.0},
        "0.3 + sin(2*pi*x/5)",
        "0.8 + cos(4*pi*x/5)",
    )
    ring, dt = Ring(points), 1 / steps
    kernel = np.fft.rfft(2 * np.exp(-4 * ((ring.x + 2.5) % 5 - 3) ** 2)) * 5 / points
    mirror = kernel if bug == "kernel not flipped" else kernel.conj()
    linear = -0.1 * ring.k**2 - 0.6j * ring.k - 1
    adjoint = linear if bug == "advection not reversed" else linear.conj()
    length, gamma = 1 if bug == "mean for the integral" else 5, 1 if bug == "gamma" else 0.5

    def sweep(source):
        def rate(i, phi):
            return ring.times(kernel, np.tanh(phi)) - 0.2 * length * phi.mean() + source[i]

        phi = march(0.3 + np.sin(ring.angle), rate, steps, order, ring.stepper(linear, dt))
        seen = {"state not reversed": phi[::-1], "state frozen": 0 * phi + phi[-1]}.get(bug, phi)
        slope = 1 + 0 * phi if bug == "slope of tanh missing" else np.cosh(seen) ** -2

        def force(i, p):
            if bug == "slope inside the convolution":
                return ring.times(mirror, slope[~i] * p) - 0.2 * length * p.mean()
            return slope[~i] * ring.times(mirror, p) - 0.2 * length * p.mean()

        last = 3 * (phi[-1] - 0.8 - np.cos(2 * ring.angle))
        last *= 5 / points if bug == "dx in the final costate" else 1
        p = march(last, force, steps, order, ring.stepper(adjoint, dt))[::-1]
        used = lagged(p) if bug == "costate lagged" else p
        return {"state": phi, "costate": p, "control": -used / gamma}

    found = converged(sweep, np.zeros((steps + 1, points)))
    return problem, {"t": np.linspace(0, 1, steps + 1), "x": ring.x, **found}


@cache
def mobile_mixture(bug="", points=32, steps=50, order=2):
    """φ̇ = (m (μ′ − u))′ with m = 1 − φ²/2 and μ = φ³/2 − 0.05 φ″, steered by the flux u."""
    energy = "phi**4/8 + 0.05/2*grad(phi)**2"
    problem = ring_problem(
        {"controls": ["flux"], "mobility": "1 - phi**2/2", "transport_energy": energy},
        {"horizon": 0.3, "terminal_weight": 1.5},
        "0.9*cos(2*pi*x/5)",
        "0.9*sin(2*pi*x/5)",
    )
    ring = Ring(points)
    d, stiff = ring.d, -0.05 * ring.k**4 - 0.5 * ring.k**2
    step = ring.stepper(stiff, 0.3 / steps)

    def sweep(u):
        def rate(i, phi):
            pull = d(phi**3 / 2 - 0.05 * d(phi, 2))
            return d((1 - phi**2 / 2) * (pull - u[i, :, 0])) - ring.times(stiff, phi)

        phi = march(0.9 * np.cos(ring.angle), rate, steps, order, step)
        velocity, slope = -d(phi**3 / 2 - 0.05 * d(phi, 2)), -phi
        passive = 0 if bug in ("m′ v·∇Λ missing", "both terms in m′ missing") else 1
        active = {"m′|∇Λ|² missing": 0, "both terms in m′ missing": 0, "m′|∇Λ|² doubled": 2}

        def force(i, p):
            spread = d((1 - phi[~i] ** 2 / 2) * d(p))
            carried = passive * velocity[~i] + active.get(bug, 1) * u[~i, :, 0] / 2
            own = 1.5 * phi[~i] ** 2 * spread - 0.05 * d(spread, 2)
            return own + slope[~i] * carried * d(p) - ring.times(stiff, p)

        p = march(1.5 * (phi[-1] - 0.9 * np.sin(ring.angle)), force, steps, order, step)[::-1]
        return {"state": phi, "costate": p, "control": ring.times(-1j * ring.k, p)[..., None]}

    found = converged(sweep, np.zeros((steps + 1, points, 1)))
    return problem, {"t": np.linspace(0, 0.3, steps + 1), "x": ring.x, **found}


@cache
def oscillators(bug="", count=6, steps=50, order=2, stalled=0.0):
    """ẋᵢ = cos xᵢ + Σⱼ 0.3 sin(xⱼ − xᵢ + 0.6) + uᵢ, drawn to a moving point and to a target."""
    first, last = np.linspace(-2, 2, count), np.cos(np.arange(count) * 2.0)
    problem = {
        "model": {
            "kind": "particles",
            "coordinates": ["x"],
            "velocity": ["cos(x)"],
            "pair_velocity": ["0.3*sin(x_j - x_i + 0.6)"],
        },
        "control": {"horizon": 1.0, "terminal_weight": 2.0, "running_cost": "(x - sin(5*t))**2"},
        "states": {"initial": first[:, None].tolist(), "target": last[:, None].tolist()},
    }
    t, others = np.linspace(0, 1, steps + 1), 1 - np.eye(count) * (bug != "self-interaction")
    coupling = 0.3 * others / (count if bug == "mean over the bodies" else 1)
    lead = np.sin(5 * (t - (1 / steps if bug == "data lagged" else 0)))[:, None]

    def step(z, now, then):
        return z + (now + then) / (2 * steps)

    def sweep(u):
        def rate(i, x):
            return np.cos(x) + np.sum(coupling * np.sin(x - x[:, None] + 0.6), axis=1) + u[i]

        x = march(first, rate, steps, order, step)
        seen = {"state not reversed": x[::-1], "state lagged": lagged(x)}.get(bug, x)
        pairs = coupling * np.cos(seen[:, None] - seen[..., None] + 0.6)
        pairs /= count if bug == "mean in the adjoint" else 1
        own = -np.sin(seen) - pairs.sum(axis=2)
        cross = {
            "not transposed": pairs,
            "cross terms missing": 0 * pairs,
            "cross terms symmetrised": (pairs + pairs.mT) / 2,
        }.get(bug, pairs.mT)
        scale = 1 / count if bug == "mean in the costs" else 1

        def force(i, p):
            return own[~i] * p + cross[~i] @ p + 2 * scale * (seen[~i] - lead[~i])

        p = march(2 * scale * (x[-1] - last), force, steps, order, step)[::-1]
        return {"state": x, "costate": p, "control": stalled * x**2 - p}

    found = converged(sweep, np.zeros((steps + 1, count)))
    return problem, {"t": t, **{name: values[..., None] for name, values in found.items()}}
