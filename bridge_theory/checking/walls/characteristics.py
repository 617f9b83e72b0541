"""Whether physics of odd order has the right conditions on a wall, which its flow decides."""

from bridge_theory.checking.reference import Sample, evaluate, graph, tangent
from bridge_theory.checking.reference.graph import ONE, ZERO, Op
from bridge_theory.checking.walls.conventions import StateOnWall, order_along


def suits_the_flow(state: StateOnWall, index: int, sample: Sample) -> bool:
    """Whether a field of the first order has a value if it flows in, and is free if it flows out.

    Its rate must hold no other field's slope, so that its own speed is a characteristic one.
    """
    problem, side, wall = state.problem, state.side, state.stated.get(index)
    field, rate = problem.state[index], problem.rates[index]
    others = (order_along(rate, x, side.axis) for x in problem.state if x is not field)
    if wall is None or order_along(rate, field, side.axis) != 1 or max(others, default=0) > 0:
        return False
    x = graph.coordinate(side.axis)
    held = {node: ZERO for node in graph.ordered([rate]) if node.op in (Op.INTEGRAL, Op.CONVOLVE)}
    tilted, raised = (tangent([rate], held | {field: change})[0] for change in (x, ONE))
    speeds = evaluate([x * raised - tilted], sample)[..., sample.points.regions[side]]
    outwards = side.sign * speeds
    return bool((outwards < 0).all() if wall.kind == "value" else (outwards > 0).all())
