"""The passages on the measure of a cylinder or a ball, and on its axis."""

from bridge_theory.calculus.geometry import Geometry
from bridge_theory.derivation.walls import WeakForm
from bridge_theory.latex.notation import OMEGA
from bridge_theory.latex.text import Text


def introduce_geometry(text: Text, weak: WeakForm) -> None:
    """The element of volume, and what the operators mean under it."""
    space, tex = weak.space, text.tex
    radius, *heights = space.coordinates
    r, power = tex(radius), tex(radius**space.geometry.angles)
    element = tex(space.weight) + "".join(rf"\,\mathrm{{d}}{tex(x)}" for x in space.coordinates)
    is_a_disc = space.geometry is Geometry.CYLINDRICAL and not heights
    text.say(
        f"""The geometry is {space.geometry}: ${r}$ is the radius, and nothing depends on an angle.
        Every integral over ${weak.physics.own(OMEGA)}$ or its walls is over the whole
        body{", per unit height" if is_a_disc else ""}, with the element of volume ${element}$.
        Functional derivatives are taken under that measure."""
    )
    radial = rf"{tex(1 / radius**space.geometry.angles)}\,\partial_{{{r}}}"
    laplacian = rf"\Delta = {radial}\,{power}\,\partial_{{{r}}}"
    laplacian += "".join(rf" + \partial_{{{tex(x)}}}^{{2}}" for x in heights)
    text.say(
        rf"""The Laplacian is ${laplacian}$, and integration by parts turns $\partial_{{{r}}}$ into
        $-{radial}\,{power}$."""
    )


def remark_on_the_axis(text: Text, weak: WeakForm) -> None:
    """Where the conditions at r = 0 come from."""
    if weak.axis is None:
        return
    r = text.tex(weak.axis.x)
    place = "centre" if weak.space.geometry is Geometry.SPHERICAL else "axis"
    text.say(f"The {place} ${r} = 0$ is no wall. It has no area, and so it leaves no term.")
    if weak.axis.is_smooth:
        text.say(
            f"""Any conditions there are those of smooth fields: a scalar is even in ${r}$, and the
            radial component of a vector is odd. Data and inputs are taken to be smooth too."""
        )
    elif weak.axis.is_derived:
        text.say(
            f"""The physics is singular there. The conditions are those under which the negative
            powers of ${r}$ in the equations cancel, for a solution that has a Taylor series."""
        )
    else:
        text.say("The physics is too singular there for its conditions to be derived.")
