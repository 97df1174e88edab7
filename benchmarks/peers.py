"""Other solvers on the paper's two ready-built matrices, each in the form and with the settings that suit it best.

Each function yields (name, set-up seconds, solve seconds, peak bytes, the values of both roundings).
"""

from functools import partial
from itertools import pairwise

import highspy
import mdpsolver
import numpy as np
from common import measure, once, peak
from quantecon.markov import DiscreteDP
from scipy import sparse

import cvarlp


class Matrices:
    """One rounding's whole augmented MDP, by state-action pairs."""

    def __init__(self, mdp, bins, rounding):
        augmented = cvarlp.augment(mdp, bins, rounding, max_memory=2**36)
        self.mdp = mdp
        self.cell, self.action = np.nonzero(np.isfinite(augmented.rewards.T))
        self.rewards = augmented.rewards[self.action, self.cell]
        rows = self.action * augmented.rewards.shape[1] + self.cell
        self.transitions = sparse.csr_matrix(sparse.vstack(augmented.transitions, format="csr")[rows])
        rewards = [row[4] for row in mdp.outcomes()] + [0] * any(not mdp.actions_at(s) for s in mdp.states)
        # The accuracy that cvarlp's grid solvers keep: 1e-8 of the return span.
        self.accuracy = 1e-8 * (max(rewards) - min(rewards)) / (1 - mdp.discount)

    @property
    def nbytes(self):
        matrix = self.transitions
        return matrix.data.nbytes + matrix.indices.nbytes + matrix.indptr.nbytes + self.rewards.nbytes


def quantecon(both, methods):
    """`methods` holds "vi", "pi", or the number of evaluation sweeps of modified policy iteration."""
    setup, problems = once(
        lambda: [DiscreteDP(m.rewards, m.transitions, m.mdp.discount, m.cell, m.action) for m in both]
    )

    def policy_iteration(problem):
        # Its own rule, that the policy repeats, is never met among exact ties; so it is stopped once accurate.
        values = problem.solve("pi", max_iter=1).v
        while np.abs(problem.bellman_operator(values) - values).max() > both[0].accuracy * (1 - problem.beta):
            values = problem.solve("pi", v_init=values, max_iter=1).v
        return values

    def solve(method, **options):
        if method == "pi":
            return list(map(policy_iteration, problems))
        # Its values are within half of epsilon.
        return [
            problem.solve(method, epsilon=2 * both[0].accuracy, max_iter=10**6, **options).v for problem in problems
        ]

    for method in methods:
        if isinstance(method, str):
            yield f"QuantEcon {method}", setup, *measure(partial(solve, method))
        else:
            yield f"QuantEcon mpi, k={method}", setup, *measure(partial(solve, "mpi", k=method))


def mdp_solver(both, settings):
    """`settings` holds (algorithm, update, parallel)."""

    def lists(m):
        bounds, rows = np.searchsorted(m.cell, np.arange(m.transitions.shape[1] + 1)).tolist(), m.transitions.tolil()
        flat = {"rewards": m.rewards.tolist(), "tranMatProbs": rows.data.tolist(), "tranMatColumns": rows.rows.tolist()}
        return {name: [values[a:b] for a, b in pairwise(bounds)] for name, values in flat.items()}

    def solve(loaded, **options):
        # A solved model keeps its values as a warm start, so each run gets a new one.
        problem = mdpsolver.model()
        problem.mdp(discount=both[0].mdp.discount, **loaded)
        seconds, _ = once(lambda: problem.solve(tolerance=2 * both[0].accuracy, **options))
        return seconds, np.array(problem.getValueVector())

    setup, inputs = once(lambda: [lists(m) for m in both])
    for algorithm, update, parallel in settings:
        options = {"algorithm": algorithm, "update": update, "parallel": parallel}
        memory, runs = peak(lambda options=options: [[solve(one, **options) for one in inputs] for _ in range(3)])
        seconds = float(np.median([lower[0] + upper[0] for lower, upper in runs]))
        yield (
            f"mdpsolver {algorithm}, {update}{', parallel' * parallel}",
            setup,
            seconds,
            memory,
            [v for _, v in runs[-1]],
        )


def cold_highs(both, time_limit):
    """The LP with unit weight on every cell. Values are None where it does not finish."""

    def build(m):
        pairs, cells = m.transitions.shape
        flow = sparse.csr_matrix((np.ones(pairs), m.cell, np.arange(pairs + 1))) - m.mdp.discount * m.transitions
        program = highspy.HighsLp()
        program.num_row_, program.num_col_, program.col_cost_ = cells, pairs, -m.rewards
        program.col_lower_, program.col_upper_ = np.zeros(pairs), np.full(pairs, np.inf)
        program.row_lower_ = program.row_upper_ = np.ones(cells)
        program.a_matrix_.start_, program.a_matrix_.index_, program.a_matrix_.value_ = (
            flow.indptr,
            flow.indices,
            flow.data,
        )
        return program

    def solve(options, program):
        highs = highspy.Highs()
        highs.silent()
        for option, value in (options | {"time_limit": time_limit / 2, "dual_feasibility_tolerance": 1e-9}).items():
            highs.setOptionValue(option, value)
        highs.passModel(program)
        highs.run()
        optimal = highs.getModelStatus() == highspy.HighsModelStatus.kOptimal
        return -np.array(highs.getSolution().row_dual) if optimal else None

    setup, programs = once(lambda: [build(m) for m in both])
    methods = {
        "dual simplex": {"simplex_strategy": 1},
        "primal simplex": {"simplex_strategy": 4},
        "ipm": {"solver": "ipm"},
    }
    for name, options in methods.items():
        yield f"HiGHS {name}, cold", setup, *measure(lambda options=options: [solve(options, one) for one in programs])
