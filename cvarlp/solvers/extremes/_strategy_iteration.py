"""Estimating the best sure return under a discount, in work that does not grow with the discount.

The worst case is a game: the policy picks a pair, and an adversary picks its outcome. Once both have picked, each state
has one path, which ends in a cycle, and its return is a geometric sum. The adversary improves until it cannot, and then
the policy does, once (Hoffman and Karp). No bound rests on this file.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.solvers.extremes._bellman import Backup
from cvarlp.support._jit import inner, loop, unsigned
from cvarlp.support._rounding import STATE_MARGIN, allowance
from cvarlp.support._task import Task
from cvarlp.support._types import Floats, Ints

_MARGIN = 1.5 * STATE_MARGIN  # In allowances: what a step pays extra, so that the values are a bound.
_TIE = 0.25  # In allowances: a gain that is too small to switch for.
_UNSEEN, _ON_PATH, _DONE = 0, 1, 2


class _Game(NamedTuple):
    """By state, the `pair` and the `outcome` that are picked, and the `values` that follow. The rest is scratch."""

    pair: Ints
    outcome: Ints
    values: Floats
    status: Ints
    path: Ints


def sure_estimates(backup: Backup, sides: tuple[int, ...], work: float, task: Task) -> list[Floats] | None:
    """For each side, the values with a margin to that side. None if it would read over `work` outcomes."""
    table, size = backup.table, len(backup.table.pairs) - 1
    pair = (backup.policy if len(backup.policy) else table.pairs[:-1]).copy()
    game = _Game(pair, table.outcomes[pair], np.zeros(size), np.empty(size, np.int64), np.empty(size, np.int64))
    work = _play(backup, game, work, task.halt)
    if work < 0:
        return None
    margin = _MARGIN * allowance(0, np.abs(table.reward) + backup.discount * np.abs(game.values[table.successor]))
    found = []
    for side in sides:
        # The picks hardly change, so this ends at once.
        paid = backup._replace(table=table._replace(reward=table.reward + side * margin))
        if _play(paid, game, work + 8.0 * len(margin), task.halt) < 0:
            return None
        found.append(game.values.copy())
    return found


@loop
def _play(backup: Backup, game: _Game, work: float, halt: Ints) -> float:
    """Improve the picks until neither side can. Returns the `work` that is left, or -1 if it ran out."""
    table, size = backup.table, len(game.values)
    turn = 0
    while work >= 0 and not halt[0]:
        _follow(backup, game)
        work, turn, switched = work - 4 * size, turn + 1, False
        for i in range(size):
            s = size - 1 - i if turn % 2 else i
            outcome, value, tie = _worst_outcome(backup, game.pair[s], game.values)
            work -= table.outcomes[game.pair[s] + 1] - table.outcomes[game.pair[s]]
            if value < game.values[s] - tie:
                switched |= outcome != game.outcome[s]
                game.outcome[s], game.values[s] = outcome, value
        if switched:
            continue
        if len(backup.policy):
            return max(work, 0.0)
        for i in range(2 * size):
            s = i if i < size else 2 * size - 1 - i
            for pair in range(table.pairs[s], table.pairs[s + 1]):
                outcome, value, tie = _worst_outcome(backup, pair, game.values)
                if value > game.values[s] + tie:
                    switched |= pair != game.pair[s]
                    game.pair[s], game.outcome[s], game.values[s] = pair, outcome, value
        work -= 2 * len(table.reward)
        if not switched:
            return max(work, 0.0)
    return -1.0


@inner
def _worst_outcome(backup: Backup, pair: int, values: Floats) -> tuple[int, float, float]:
    """A pair's worst outcome, the return from it, and the least difference from that which counts."""
    _, _, outcomes, successor, _, reward = backup.table
    worst, least = outcomes[pair], np.inf
    for o in range(outcomes[pair], outcomes[pair + 1]):
        value = reward[unsigned(o)] + backup.discount * values[unsigned(successor[unsigned(o)])]
        if value < least:
            worst, least = o, value
    return worst, least, _TIE * allowance(0, abs(least) + abs(reward[worst]))


@inner
def _follow(backup: Backup, game: _Game) -> None:
    """Write the return of each state's path."""
    successor, reward, discount = backup.table.successor, backup.table.reward, backup.discount
    _, outcome, values, status, path = game
    for s in range(len(values)):
        status[s] = _UNSEEN
    for root in range(len(values)):
        s, length = root, 0
        while status[s] == _UNSEEN:
            status[s], path[length] = _ON_PATH, s
            s, length = successor[outcome[s]], length + 1
        if status[s] == _ON_PATH:
            total = steps = 0.0
            for i in range(length - 1, -1, -1):
                total, steps = reward[outcome[path[i]]] + discount * total, 1 + discount * steps
                if path[i] == s:
                    break
            values[s], status[s] = total / (steps * (1 - discount)), _DONE
        for i in range(length - 1, -1, -1):
            if status[path[i]] != _DONE:
                values[path[i]] = reward[outcome[path[i]]] + discount * values[successor[outcome[path[i]]]]
                status[path[i]] = _DONE
