"""The section that opens a document with typed fields, and says what its signs mean."""

import sympy as sp

from bridge_theory.calculus.typed import nodes
from bridge_theory.calculus.typed.derived import SlopeProduct
from bridge_theory.calculus.typed.nodes import FieldType, rank
from bridge_theory.latex.prose import listing
from bridge_theory.latex.text import Text
from bridge_theory.notation.results import TypedResults

_KINDS = {
    FieldType.COMPLEX: ("is complex", "are complex"),
    FieldType.VECTOR: ("is a vector", "are vectors"),
    FieldType.NEMATIC: (
        "is a symmetric and traceless tensor",
        "are symmetric and traceless tensors",
    ),
}
_PRODUCTS = {
    FieldType.COMPLEX: r"""A bar marks the complex conjugate. The products of the components of
        two complex values add up to $\operatorname{Re}(\bar{a} b)$, so the derivative by the
        components of $z$ is twice Wirtinger's, $2\, \delta/\delta\bar{z}$.""",
    FieldType.NEMATIC: r"""Let $\mathbf{A} : \mathbf{B} = A_{ij} B_{ij}$. A nematic has each of its
        two components twice, so their products add up to $\mathbf{A} : \mathbf{B}/2$, and the
        derivative by them is twice the symmetric and traceless one,
        $2\, \delta/\delta\mathbf{A}$.""",
}
_SIGNS = {
    nodes.SymmetricTraceless: r"$\operatorname{ST}$ takes the symmetric and traceless part",
    nodes.IdentityTensor: r"$\mathbf{1}$ is the identity",
    SlopeProduct: r"$(\nabla\mathbf{A}) : \mathbf{B}$ has the entries $B_{jk}\, \partial_i A_{jk}$",
    nodes.PlaneCurl: r"""$\operatorname{curl}\mathbf{a} = \partial_1 a_2 - \partial_2 a_1$, and for
        a scalar $\operatorname{curl} a = (\partial_2 a, -\partial_1 a)^{\mathsf{T}}$""",
}


def show_conventions(typed: TypedResults, text: Text) -> None:
    """The type of each field, its components, and the signs that the equations use."""
    model, system, typeset = typed.problem.model, typed.system, typed.typeset
    text.heading("Notation")
    kinds = {x: [y for y in model.types if y.type is x] for x in _KINDS}
    for kind, fields in kinds.items():
        if fields:
            names = listing(f"${typeset.glyph(x.value)}$" for x in fields)
            parts = listing(f"${system.tex(x)}$" for x in fields[0].components)
            whose = "its components" if len(fields) == 1 else "the components of the first"
            is_one = len(fields[0].components) == 1
            text.say(
                f"""The field{"s" if fields[1:] else ""} {names} {_KINDS[kind][len(fields) > 1]},
                and {whose.replace("components", "component") if is_one else whose}
                {"is" if is_one else "are"} {parts}."""
            )
    text.say(
        """A costate or a control has the type of its field, and its components are marked in the
        same way. An index is never a derivative."""
    )
    if not typed.has_dynamics:
        return
    text.say("The components are written out only where an analysis or a wall needs them.")
    for kind, sentence in _PRODUCTS.items():
        if kinds[kind]:
            text.say(sentence)
    written = (x.value for name in typed.names for x in typed.written(name))
    shown = sp.Tuple(*filter(None, written), *typed.costs.values())
    is_tensor = any(rank(x) > 1 for x in shown.atoms(nodes.Typed))
    if is_tensor and not system.tex.on_a_line:
        text.say(
            r"""A gradient puts its index first, $(\nabla\mathbf{a})_{ij} = \partial_i a_j$, and a
            divergence acts on the first index. A dot sums over the two indices beside it, and
            $\lVert\cdot\rVert^2$ sums the squares of all entries."""
        )
    signs = [words for kind, words in _SIGNS.items() if shown.has(kind)]
    if any(rank(x.args[0]) > 2 for x in shown.atoms(nodes.Inner)):
        signs.append(r"$\vdots$ sums over three indices as $:$ does over two")
    if signs:
        text.say(f"Here {'; '.join(signs)}.")
