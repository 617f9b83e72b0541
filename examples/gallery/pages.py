"""Fill a study's page with its problem file, its derived equations and its values.

Each goes between a pair of comments, such as <!-- values --> and <!-- end -->.
"""

import io
import re
from importlib import import_module
from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

from bridge_numerics.figures.style import canvas
from bridge_theory import derive
from examples.gallery.study import Comparison, file_of

FOLDER = Path(__file__).parents[2] / "docs" / "gallery"
BLOCK = re.compile(r"<!-- (\w+) -->\n(.*?)<!-- end -->", re.DOTALL)
_EQUATIONS = {
    "control": "The optimal control",
    "gradient": "The gradient of the cost in the control, which vanishes at the optimum",
    "state": "The state equation",
    "auxiliary": "The auxiliary equations",
    "costate": "The costate equation",
    "auxiliary_adjoint": "The adjoints of the auxiliary equations",
    "boundary": "The costate's conditions at the walls",
    "transversality": "The condition at the final time",
}
# A condition that only restates a long target would fill the page. The prose gives it instead.
_LEFT_OUT = {"active-nematic": {"transversality"}}


def compute(name: str, figure: Figure) -> list[Comparison]:
    """Run a study, which draws on `figure`."""
    return import_module(f"examples.gallery.{name.replace('-', '_')}").study(figure)


def problem(name: str) -> str:
    """The problem file as a block of code."""
    return f"```toml\n{file_of(name).read_text(encoding='utf-8')}```"


def equations(name: str) -> str:
    """The optimality system, as `derive` gives it."""
    derived = derive(file_of(name)).equations

    def block(key: str) -> str:
        words, display = _EQUATIONS[key], derived[key].display.strip()
        if key == "boundary":
            walls = dict.fromkeys(derived[key].unknowns)
            words += ", in the order " + ", ".join(f"`{wall}`" for wall in walls)
        if key == "transversality" and r"\nu" in display:
            words += r", where $\nu$ is the Lagrange multiplier of the exact target"
        return f"{words}:\n\n$$\n{display}\n$$"

    left_out = _LEFT_OUT.get(name, set()) | ({"gradient"} if "control" in derived else set())
    return "\n\n".join(block(key) for key in _EQUATIONS if key not in left_out and key in derived)


def table(rows: list[Comparison]) -> str:
    """The values beside their references."""
    lines = ["| Quantity | Computed | Reference | Allowed difference |", "|---|---|---|---|"]
    lines += [
        f"| {x.quantity} | {x.value:#.5g} | {x.reference:#.5g} | {x.allowed:.1g} |" for x in rows
    ]
    return "\n".join(lines)


def write(name: str) -> list[Comparison]:
    """Rewrite the picture and the page of one study, and return its values."""
    with canvas(8, 2.9) as figure:
        rows = compute(name, figure)
        figure.savefig(picture := io.BytesIO(), format="png", dpi=150)
    # The default, median cut, spends its colours on the large pale areas and bands the peaks.
    small = Image.open(picture).convert("RGB").quantize(255, Image.Quantize.MAXCOVERAGE)
    small.save(FOLDER / f"{name}.png", optimize=True)
    fill(name, values=table(rows))
    return rows


def fill(name: str, **given: str) -> None:
    """Rewrite a page's problem, its equations and the `given` blocks. This solves nothing."""
    blocks = {"problem": problem(name), "equations": equations(name)} | given
    page = FOLDER / f"{name}.md"
    text = BLOCK.sub(
        lambda old: (
            f"<!-- {old[1]} -->\n\n{blocks[old[1]]}\n\n<!-- end -->" if old[1] in blocks else old[0]
        ),
        page.read_text(encoding="utf-8"),
    )
    page.write_text(text, encoding="utf-8")
