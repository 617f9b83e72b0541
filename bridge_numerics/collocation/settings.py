"""The tuned numbers of the collocation solver. All are free of units."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Each bounds one thing, for the reason that stands above it."""

    # The relative error in the cost that the steps may leave. Smooth problems meet this default on
    # their hundred steps, so it only adds nodes at corners and layers.
    tolerance: float = 1e-5
    # The fraction of the tolerance that the estimated error may use, since it is only an estimate.
    safety: float = 0.25
    # IPOPT's tolerance in scaled variables. It is a hundred times the round-off of a stiff step.
    optimality: float = 1e-10
    # Where round-off stalls IPOPT, this much is accepted. The run's checks still judge the result.
    acceptable_optimality: float = 1e-7
    # The steps on which the starts are tried. On a hundred, IPOPT needs far more iterations.
    coarse_steps: int = 32
    # There are more steps if one would span this many e-foldings or radians of the passive physics.
    # The scheme would damp that growth, and a path could then cross a barrier at no cost.
    growth_in_a_step: float = 2.0
    # But there are no more than this, since refinement then finds where they are needed.
    most_coarse_steps: int = 2000
    # Minima are compared on no more even steps than this, which is ample at fourth order.
    most_compared_steps: int = 200
    # IPOPT is stopped once so many feasible iterations in a row have changed the cost by under this
    # fraction of the tolerance. It is then creeping along a flat valley, as where a transition may
    # happen at any time. The checks and the curvature test still judge the result.
    creeping_iterations: int = 10
    creeping_change: float = 1e-2
    # The slack in redundant final constraints on the coarse mesh, in units of the state. It exceeds
    # the drift of a conserved quantity there.
    first_slack: float = 1e-3
    # The slack that is left in the end, as a fraction of the tolerance, which it spends.
    last_slack: float = 1e-2
    # Iterations from a first path. The standard benchmarks take under a hundred.
    most_iterations: int = 500
    # Iterations from a further start, which is only a chance of something cheaper.
    most_scouting_iterations: int = 100
    # The barrier's weight, and the distance from a bound, when a search starts near a minimum. They
    # are small enough to stay in its basin, and large enough to let the active bounds change.
    warm_barrier: float = 1e-5
    # The damping of such a search. Less lets a step run up the side of a flat, curved valley.
    damping: float = 1e-3
    # A control this near to a bound, as a fraction of its unit, is held off only by the barrier.
    at_bound: float = 1e-8
    # The same where switches are placed. A bound's multiplier vanishes at one, and the barrier then
    # holds the control off by the root of its last weight.
    at_bound_beside_a_switch: float = 1e-5
    # The error of a control with no bound is estimated from a move of at most so many of its units.
    # Where H is linear in it, the move would otherwise be infinite.
    longest_move: float = 10.0

    # A solve is repeated in better units if the last ones were off by this factor, which would
    # cost two of IPOPT's ten digits.
    misscaling: float = 100.0
    # A variable that moves by less than this fraction of its unit is at rest, and keeps its unit.
    at_rest: float = 1e-7
    # A state's unit is at least this fraction of its value, whose round-off IPOPT cannot beat.
    least_span: float = 1e-6
    # A control that moves the state by under this fraction of its unit does nothing, to IPOPT's
    # accuracy. What such a control costs counts as zero.
    negligible_effect: float = 1e-8
    # An input with no weight may fit its aim perfectly. So in a general problem this fraction of
    # the cost's first unit counts as zero. It is the square of a miss that no plot would show.
    perfect_fit: float = 1e-6
    # Controls that mostly rest on bounds at zero may change nothing, while the barrier errs by
    # 1e-10 of what a unit of the state is worth. This fraction of that worth then counts as zero.
    held_off: float = 1e-3
    # The cost's unit is at least this fraction of its first, so a passive optimum is no 0/0.
    least_cost_unit: float = 1e-6

    # Cutting a step into n lowers its error by n to this power. It is 4 where the control is smooth
    # and 2 at a corner.
    order: float = 3.0
    # A step is cut into at most so many at once. Its error is not yet a guide to shorter ones.
    most_pieces: int = 8
    # Passes of refinement. They can resolve a layer 1e-12 of the horizon wide.
    most_passes: int = 14
    # Refinement stops after so many passes in a row that do not halve the error. An L-stable step
    # skips a thin layer, so the error first rises as the steps shrink to its width.
    most_idle_passes: int = 7
    # The same for a possible rival, which is not worth as long.
    most_idle_passes_of_a_rival: int = 2
    # The most steps times unknowns on a step. IPOPT then takes about a second for an iteration.
    most_values: int = 100_000
    # No step is shorter than this fraction of the horizon, near which times cannot be told apart.
    shortest_step: float = 1e-12

    # Whether the problem is general. Its switches are then placed, and it may have no optimum.
    general: bool = False
    # The most switches that are placed. Each jump adds a state, so more are left to refinement.
    most_switches: int = 24
    # The times that the switches are placed on one mesh. Each moves a jump by up to a step.
    most_placings: int = 6

    # A missed target is sought again on so many finer meshes at most, while its miss still changes.
    most_reaching_passes: int = 3
    # Each step is cut into so many, an odd number, so that a periodic forcing does not alias again.
    reaching_pieces: int = 5
    # It has stopped changing if it falls by under this fraction.
    settled_miss: float = 0.05

    # Curvature above minus this fraction of the control's weight is flat. A symmetry, or the time
    # of a transition in a long horizon, gives such a direction.
    flat: float = 1e-5
    # The saddles that one search may leave. Each symmetry that breaks takes one.
    most_saddles: int = 8
    # The first step from a saddle, as a fraction of the state's unit.
    saddle_step: float = 0.3
    # Mirrored pairs of arches about the straight line, where the cost is not convex.
    detour_pairs: int = 3
    # Further starts with other values of what is chosen once, such as a parameter to be fitted.
    trials: int = 6
    # The height of the first arch, as a fraction of the way. The others are its multiples.
    detour_height: float = 0.4
    # Paths that differ by under this fraction of the state's unit are the same minimum.
    same_path: float = 1e-2
    # Between paths of one cost, a range counts as at least this fraction of a start's detour. A
    # variable that hardly moves would otherwise make two minima of one, by the error of the search.
    least_range: float = 1e-4
    # The distinct minima that are refined and checked, cheapest first.
    most_minima: int = 4
    # A path that costs more than the best by this many times the cost's size is no rival.
    dearest_rival: float = 3.0
    # In a general problem, a coarse path whose error is this fraction of the cost's size is dear to
    # refine. It is no rival if it costs more than the best by as much.
    unresolved_rival: float = 2e-3
    # A coarse result is ranked by its cost plus this many times its estimated error, which
    # understates the true one where it is large.
    distrust: float = 10.0
