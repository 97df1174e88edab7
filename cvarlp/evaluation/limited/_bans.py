"""A ban is a limit of 0 on a quantity that only grows. The graph decides it, so no chance is too small to count."""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._ending import with_idling
from cvarlp.evaluation.distribution._means import with_accruing
from cvarlp.evaluation.distribution._plan import IDLE, Plan, entries_of
from cvarlp.evaluation.distribution._walk import GOES_ON, LEFT, Pace, walk
from cvarlp.model._components import Graph, adjacency, certain
from cvarlp.model._model import Model
from cvarlp.model._reduction import arrivals
from cvarlp.model._table import first_largest, owners
from cvarlp.policy._controller import Rule
from cvarlp.risk._limits import Limit
from cvarlp.support._task import Task
from cvarlp.support._types import Flags, Floats

_PACE = Pace(1e-16, 5e6, False)


class Ban(NamedTuple):
    """By step and pair, whether a policy that takes the pair can still stay `clean` of the banned outcomes.

    Such a pair is `allowed` if the policy can also be sure to end, where it has to.
    """

    clean: Flags
    allowed: Flags

    @staticmethod
    def of(model: Model, amounts: Floats, task: Task) -> "Ban":
        """The ban on each outcome whose amount is positive."""
        table, layers, lost = model.table, list[Flags](), np.zeros(model.size, bool)
        while len(layers) != model.horizon:
            task.check()
            allowed = ~np.logical_or.reduceat((amounts > 0) | lost[table.successor], table.outcomes[:-1])
            before, lost = lost, ~np.logical_or.reduceat(allowed, table.pairs[:-1])
            if model.horizon:
                layers.append(allowed)
            elif (before == lost).all():
                if model.reduction is None:
                    return Ban(allowed[None], allowed[None])
                graph = Graph.of(table)
                return Ban(allowed[None], certain(graph, arrivals(graph, model.goal), allowed)[None])
        by_step = np.array(layers[::-1])
        return Ban(by_step, by_step)

    def can_be_kept(self, model: Model) -> bool:
        return bool(np.logical_or.reduceat(self.allowed[0], model.table.pairs[:-1])[model.starts].all())

    def charged(self, model: Model, amounts: Floats) -> Floats:
        """Amounts of at least 1 wherever a policy that keeps to the ban turns a pair down at every step.

        Such a policy still has a total of 0. A price on these amounts need not make up for a rare outcome's rarity.
        """
        table, refused = model.table, np.zeros(len(model.table.action), bool)
        for taken in [self.clean] if self.allowed is self.clean else [self.clean, self.allowed]:
            used = _used(model, taken)
            refused |= ~used & np.logical_or.reduceat(used, table.pairs[:-1])[table.pair_state]
        return np.where(refused[table.outcome_pair], np.maximum(amounts, 1.0), amounts)

    def imposed(self, model: Model, rule: Rule, fallback: Rule) -> Rule:
        """The rule without its banned actions. A draw with none left takes that of a Markov `fallback`, if it may."""
        table, row = model.table, owners(rule.rows)
        step, state = np.divmod(row, model.size)
        own, other = (table.find_pairs(state, action) for action in (rule.action, fallback.action[row]))
        any_allowed = np.array([first_largest(1.0 * allowed, table.pairs) for allowed in self.allowed])
        other = np.where(self.allowed[step, other], other, any_allowed[step, state])
        opens = np.append(True, (row[1:] != row[:-1]) | (rule.threshold[1:] != rule.threshold[:-1]))
        draw, kept = np.cumsum(opens) - 1, self.allowed[step, own]
        kept |= ~self.allowed[step, other]  # In this state the ban is broken whatever is done.
        total = np.bincount(draw, rule.probability * kept)[draw]
        chance = np.divide(rule.probability, total, out=np.ones(len(row)), where=total > 0)
        action, kept = np.where(kept, rule.action, table.action[other]), np.where(total > 0, kept, opens)
        return Rule(np.append(0, np.cumsum(kept))[rule.rows], rule.threshold[kept], action[kept], chance[kept])


def is_ban(model: Model, limit: Limit) -> bool:
    return limit.level == 0 and model.discount > 0 and bool((limit.side * model.amounts[limit.quantity] >= 0).all())


def never_adds(model: Model, plan: Plan, amounts: Floats) -> bool:
    """Whether no choice of the policy, at any budget, leads to an outcome whose amount is positive."""
    taken, real = np.zeros((model.layers, len(model.table.action)), bool), plan.pair >= 0
    taken[owners(plan.rows)[real] // model.size if plan.stride else slice(None), plan.pair[real]] = True
    return not (_used(model, taken)[model.table.outcome_pair] & (amounts > 0)).any()


def no_path_adds(model: Model, plan: Plan, amounts: Floats, task: Task) -> bool:
    """Whether every path can be followed to its end, and none risks an outcome whose amount is positive.

    No chance or discount is multiplied in, since their product could underflow to 0.
    """
    plan, adds = with_idling(model, plan, task), np.logical_or.reduceat(amounts > 0, model.table.outcomes[:-1])
    if (plan.pair == IDLE).any() and model.reduction and adds[model.reduction.inside].any():
        return False
    breaches = np.append(0, np.cumsum(adds[np.maximum(plan.pair, 0)] & (plan.pair >= 0)))
    for paths in walk(with_accruing(model), plan, _PACE, task):
        going = paths[paths["fate"] == GOES_ON]
        first, last = entries_of(plan, going["step"] * plan.stride + going["state"], going["budget"].copy())
        if (paths["fate"] == LEFT).any() or (breaches[last] > breaches[first]).any():
            return False
    return True


def _used(model: Model, taken: Flags) -> Flags:
    """The pairs that an episode can come to take, if it takes only those that are `taken` at each step."""
    from scipy.sparse.csgraph import dijkstra

    table, owner = model.table, model.table.pair_state
    if not model.horizon:
        moves = dijkstra(adjacency(table, taken[0]), indices=model.starts, min_only=True, unweighted=True)
        return taken[0] & np.isfinite(moves)[owner]
    used, reached, pair = np.zeros(len(owner), bool), model.start > 0, table.outcome_pair
    for layer in taken:
        now = layer & reached[owner]
        used, reached = used | now, np.bincount(table.successor[now[pair]], minlength=model.size) > 0
    return used
