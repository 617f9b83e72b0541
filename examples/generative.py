"""Teach a field with no physics to form a pattern, one detail at a time. Draws generative.png."""

import matplotlib.pyplot as plt
import numpy as np

import bridge_numerics as bn
from bridge_numerics.generative import learn

problem = bn.load_problem(
    {
        "model": {"kind": "field", "fields": ["phi"], "controls": ["reaction"]},
        "domain": {"coordinates": ["x"], "bounds": [[0, 1]], "shape": [96], "boundary": "no-flux"},
        "control": {"horizon": 1.0, "steps": 48, "terminal_weight": 10.0},
        "states": {"initial": "0", "target": "0"},
    }
)
body = "tanh(20*(0.35 - abs(x - 0.5)))"
waist = f"{body} - 0.7*exp(-((x - 0.5)/0.06)**2)"
segments = f"{waist} - 0.7*exp(-((abs(x - 0.5) - 0.18)/0.03)**2)"
stages = learn(problem, [{"target": pattern} for pattern in (body, waist, segments)])

figure, axes = plt.subplots(2, 3, figsize=(9, 5), sharex=True, sharey="row", layout="constrained")
(x,) = problem.domain.axes()
for number, (stage, (history, end)) in enumerate(zip(stages, axes.T, strict=True), 1):
    costs = f"cost {stage.taught.cost:.3f}, or {stage.untaught.cost:.3f} untaught"
    print(f"stage {number}: {costs}; error ratio with no control {stage.learned.error_ratio:.3f}")
    colours = {"cmap": "RdBu_r", "vmin": -1, "vmax": 1, "shading": "gouraud"}
    image = history.pcolormesh(x, stage.learned.t, stage.learned.state, **colours)
    history.set_title(f"Stage {number}\n{costs}", fontsize=10)
    end.plot(x, stage.taught.problem.target, "--", color="0.5", label="way-point")
    end.plot(x, stage.taught.state[-1], "C0", label="under control")
    end.plot(x[::2], stage.learned.state[-1, ::2], "C1.", label="learned, with no control")
    end.set(xlabel="$x$", xlim=(0, 1), xticks=np.linspace(0, 1, 3))
axes[0, 0].set_ylabel("$t$")
axes[1, 0].set_ylabel(r"$\phi(T, x)$")
figure.colorbar(image, ax=axes[0], label=r"$\phi$, learned, with no control")
figure.legend(*end.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
figure.savefig("generative.png", dpi=110)
