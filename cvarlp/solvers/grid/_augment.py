"""The paper's MDP over states and budgets, as users see it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from cvarlp.model._mdp import MDP, model_of
from cvarlp.model._table import NO_ACTION
from cvarlp.solvers.grid._matrix import compile_rows
from cvarlp.solvers.grid._methods import Method
from cvarlp.solvers.grid._problem import DEFAULT_BINS, FEWER_BINS, CertifiedValues, Problem, make_problem
from cvarlp.support import _arguments
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Rounding

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class GridValues:
    """What each of the three grid solvers returns.

    Attributes
    ----------
    iterations : int
        Sweeps, policy evaluations or LP iterations.
    """

    iterations: int
    _certified: CertifiedValues = field(repr=False)

    @property
    def values(self) -> Floats:
        """The paper's value function, by state and budget, for the shifted rewards."""
        held = self._certified.values
        return np.pad(held, ((0, 0), (held.shape[1] - 1, 0)), mode="edge")

    @property
    def error(self) -> float:
        """A bound on the distance to the grid's fixed point, from the Bellman residual."""
        return self._certified.error


@dataclass(frozen=True, eq=False, repr=False)
class AugmentedMDP:
    """A risk-neutral MDP whose cell ``s * (bins + 1) + k`` is state ``mdp.states[s]`` with budget ``budgets[k]``.

    It is in rewards, whatever the model's sense, and `shift` has been taken from each of them.
    """

    mdp: MDP
    _problem: Problem

    @property
    def shift(self) -> float:
        """The largest reward if that is positive, or else 0."""
        return self._problem.grid.shift

    @property
    def budgets(self) -> Floats:
        """The ``bins + 1`` grid points, from -r_gamma to r_gamma."""
        grid = self._problem.grid
        return grid.step * np.arange(-grid.top, grid.top + 1)

    @property
    def transitions(self) -> tuple[csr_array, ...]:
        """One CSR array per action, compiled on first use.

        The row of an unavailable action is empty. In a terminal state every action stays put.
        """
        return self._compiled[0]

    @property
    def rewards(self) -> Floats:
        """The paper's redistributed reward, by action and cell; -inf where the action is unavailable."""
        return self._compiled[1]

    def solve(
        self,
        method: str = "vi",
        *,
        warm_start: bool = True,
        solver: str | None = None,
        matrix_free: bool = True,
        time_limit: float | None = None,
        progress: bool = False,
    ) -> GridValues:
        """Find the values, to within 1e-8 of the return span.

        Parameters
        ----------
        method : {"vi", "pi", "lp"}
            Value iteration, policy iteration or the LP.
        warm_start : bool
            Whether "pi" and highspy start from the policy of value iteration.
        solver : str, optional
            For "lp", a cvxpy solver to use in place of highspy.
        matrix_free : bool
            False makes "vi" multiply by the sparse matrices, which is slower and takes more memory.
        time_limit : float, optional
            In seconds. When it runs out, `SolveError` holds the values so far, with their error.
        progress : bool
            Show a status line, if standard error is a terminal.
        """
        chosen = Method(method, warm_start, solver, matrix_free)
        with Task(time_limit, progress) as task:
            certified = chosen.run(self._problem, task)
            return task.finish(GridValues(certified.iterations, certified))

    def __repr__(self) -> str:
        grid = self._problem.grid
        rounding = "upper" if grid.upper else "lower"
        return f"<AugmentedMDP: {len(self.mdp.states):,} states x {2 * grid.top + 1:,} budgets, {rounding} rounding>"

    @cached_property
    def _compiled(self) -> tuple[tuple[csr_array, ...], Floats]:
        table, grid, states, actions = self._problem.model.table, self._problem.grid, self.mdp.states, self.mdp.actions
        width, terminal = 2 * grid.top + 1, table.action == NO_ACTION
        size = width * (12 * len(table.reward) + len(states) * (24 * len(actions) + 64))
        _arguments.fits(f"the matrices for {width - 1:,} bins", size, self._problem.max_memory, FEWER_BINS)
        index, owner = np.tile(np.arange(-grid.top, grid.top + 1), len(states)), table.pair_state
        matrices, rewards = [], np.empty((len(actions), len(index)))
        for action in range(len(actions)):
            pair, offered = np.full(len(states), -1), np.flatnonzero(terminal | (table.action == action))
            pair[owner[offered]] = offered
            matrix, rewards[action] = compile_rows(table, grid, 0.0, np.repeat(pair, width), index, -grid.top)
            matrices.append(matrix)
        return tuple(matrices), rewards


def augment(
    mdp: MDP, bins: int = DEFAULT_BINS, rounding: Rounding = "lower", *, max_memory: float = _arguments.MAX_MEMORY
) -> AugmentedMDP:
    """Augment a model with a budget on a grid.

    Parameters
    ----------
    mdp : MDP
        With no horizon and a discount below 1.
    bins : int
        The even number of intervals on [-r_gamma, r_gamma].
    rounding : {"lower", "upper"}
        Which way each new budget is rounded, and so which bound the values give.
    max_memory : float
        In bytes. Larger work is refused.

    Examples
    --------
    >>> import cvarlp
    >>> augmented = cvarlp.augment(cvarlp.gallery.crater(), bins=100)
    >>> len(augmented.transitions), augmented.transitions[0].shape
    (4, (2020, 2020))
    >>> bool(abs(augmented.solve("vi").values - augmented.solve("lp").values).max() < 1e-5)
    True
    """
    with Task(max_memory=max_memory) as task:
        return AugmentedMDP(mdp, task.finish(make_problem(model_of(mdp), bins, rounding, 0.0, task)))
