"""Refining curves until every bracket is as narrow as asked, or saying why that cannot be."""

from collections.abc import Sequence

import numpy as np

from cvarlp._objective import Objective
from cvarlp._watch import Stop, Watch
from cvarlp.curve._iteration import Induction, Rounds
from cvarlp.curve._proof import CurveProof
from cvarlp.model._corners import Corners, action_values
from cvarlp.model._mdp import MDP
from cvarlp.model._table import first_largest

RELATIVE = 1e-4  # Of the answer's size.
ABSOLUTE = 1e-6  # Of the return span.
_EXACT_CELLS = 2e7  # Steps times states times integer returns, up to which the default is to be exact.
_MOST_IDLE = 8


def default_tolerance(mdp: MDP, corners: Corners, lower: float, upper: float, noise: float) -> float:
    """The default for an answer known to lie in [lower, upper], where rounding leaves a gap of `noise`.

    One rare or avoidable disaster can make the span huge. So the floor for answers near 0 is lowered
    to what the risk-neutral policy's rewards span on average, as far as rounding allows.
    """
    table = mdp._table
    greedy = first_largest(action_values(table, mdp.discount, corners.mean.values[0], False), table.pairs)
    typical = mdp._duration * float(table.expected(np.abs(table.reward))[greedy].max())
    floor = min(ABSOLUTE * mdp._span, max(ABSOLUTE * typical, 4 * noise))
    return max(RELATIVE * max(lower, -upper, 0.0), floor)


def prove(
    mdp: MDP, corners: Corners, objectives: Sequence[Objective], tol: float | None, watch: Watch
) -> tuple[CurveProof | None, float]:
    """Return the best proof reached, and the gap that rounding alone would leave at a gain of 1."""
    solver = (Rounds if mdp.horizon is None else Induction)(mdp, corners, objectives[0].tilt, watch)
    best, noise = None, 0.0
    with watch.guard():
        best, idle = solver.first(), 0
        exact = best.lattice and tol is None and mdp._layers * len(mdp.states) * mdp._span <= _EXACT_CELLS
        while idle < _MOST_IDLE:
            width, noise = best.above - best.below, solver.floor
            goal, status = np.inf, ""
            for objective in objectives:
                lower, upper, _ = best.bracket(objective)
                gain, middle = objective.gain, (lower + upper) / 2
                if tol is not None and tol >= gain * noise:
                    enough = wanted = tol
                else:
                    # A tolerance out of reach earns the default, not a long solve that must fail.
                    enough = default_tolerance(mdp, corners, lower, upper, gain * noise)
                    wanted = default_tolerance(mdp, corners, middle, middle, gain * noise)
                    if enough < gain * noise:
                        enough = wanted = max(gain * noise, gain * RELATIVE**2 * mdp._span)
                if exact:
                    enough = wanted = gain * noise
                if upper - lower > enough:
                    outer = upper - lower - gain * width
                    goal = min(goal, max(0.99 * min(wanted, upper - lower) - outer, gain * noise / 2) / gain)
                    status = f"curves: gap {upper - lower:.1e}, target {wanted:.1e}"
            if not status:
                break
            watch.show(status)
            proof = solver.refine(min(goal, 0.9 * width))
            idle = 0 if proof.above - proof.below < 0.99 * width else idle + 1
            if proof.above - proof.below < width:
                best = proof
    return best, noise


def unreachable(tol: float, noise: float) -> Stop:
    return Stop(
        f"floating point cannot certify a gap of {tol:.3g} here; "
        f"ask for a tol above {max(2 * noise, 2 * tol):.1e}, or for a larger alpha"
    )
