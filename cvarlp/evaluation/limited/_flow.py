"""Where a policy goes, and about how often. It gives estimates and places the work, so no bound rests on it.

Mass moves forwards by state and bin of budget. All that lands in one bin goes on from its mean budget, so that a likely
path keeps its own budget and no budget drifts.
"""

from typing import NamedTuple

import numpy as np

from cvarlp.evaluation.distribution._plan import Plan, entries_at
from cvarlp.model._model import Model
from cvarlp.model._table import Table
from cvarlp.support._jit import loop, unsigned
from cvarlp.support._ragged import count_up_to
from cvarlp.support._rounding import ZERO_DISCOUNT
from cvarlp.support._task import Stop, Task
from cvarlp.support._types import Flags, Floats

STRETCHES = 64  # Of the budget, by which visits are counted. The bins are this many times a power of 2.
_FEWEST = 16  # Bins.
_FADED = 8.0  # Each time the discounted mass has fallen by this factor, half as many bins will do.
_LEFT, _LEFT_BY_PILOT = 2e-5, 1e-2  # The discounted mass that is not followed.
_MOST_STEPS = 2_000_000
_WORK = 20_000_000  # Outcomes and bins, between two looks at the clock.
_BEYOND = 0.02  # The weight of a budget that is beyond every threshold.
_CLIPPED = 1e-4  # Of the range: the outer bins, which keep the clipped budgets apart from all others.
_EVEN = 0.15  # The share of the bins that go by the budget's distance from the first, whatever the visits.


class Flow(NamedTuple):
    """The expected discounted `uses` of each pair, and `visits` by the plan's row and by stretch of the budget.

    The stretches lie between their `edges`, and beyond the outer two.
    """

    uses: Floats
    visits: Floats
    edges: Floats


def still_states(model: Model) -> Flags:
    """The states in which nothing more is paid, or added to a quantity."""
    return model.resting & (~model.accruing | (model.discount == 1 and model.horizon is None))


def flow_of(model: Model, plan: Plan, bins: int, task: Task) -> Flow:
    """The flow over so many bins, which a rough pass first puts where the budget is often found."""
    (_, low, high), table = plan.tracker, model.table
    if 8 * (4 * model.size * bins + 4 * STRETCHES * len(plan.rows)) > task.max_memory:
        raise Stop("following the policy's budgets needs more memory; raise max_memory")
    paid = np.abs(table.reward[table.reward != 0])
    typical = float(np.median(paid)) if len(paid) else 1.0
    first, last = np.arcsinh((np.array([low, high]) - plan.budget) / typical)
    inside = _CLIPPED * (last - first)
    edges = plan.budget + typical * np.sinh(np.linspace(first + inside, last - inside, STRETCHES - 1))
    visits = _follow(model, plan, edges, _LEFT_BY_PILOT, task).visits.sum(axis=0)[1:-1]
    real = plan.threshold[np.isfinite(plan.threshold)]
    decides = (edges[1:] >= real.min(initial=np.inf)) & (edges[:-1] <= real.max(initial=-np.inf))
    # This density makes the sum of the bins' widths at the visits least.
    density = np.sqrt(visits * np.diff(edges) * np.where(decides, 1.0, _BEYOND))
    shares = np.append(0, np.cumsum(density + (_EVEN * density.mean() or 1.0)))
    return _follow(model, plan, np.interp(np.linspace(0, shares[-1], bins - 1), shares, edges), _LEFT, task)


def _follow(model: Model, plan: Plan, edges: Floats, left: float, task: Task) -> Flow:
    bins, still = len(edges) + 1, still_states(model)
    stretches = edges[bins // STRETCHES - 1 :: bins // STRETCHES].copy()
    flow = Flow(np.zeros(len(model.table.action)), np.zeros((len(plan.rows) - 1, STRETCHES)), stretches)
    held, step, mass, enough = np.zeros((2, model.size, bins, 2)), 0, 1.0, 1 / _FADED
    held[0, :, np.searchsorted(edges, plan.budget, "right")] = np.outer(model.start, [1.0, plan.budget])
    live, scratch, last = np.array([model.start > 0] * 2), np.empty((bins, 2)), model.horizon or _MOST_STEPS
    while mass > left and step < last:
        task.check()
        step, mass = _move(
            model.table, model.discount, plan, still, edges, held, live, scratch, flow, step, last, enough
        )
        if mass <= enough:
            enough = max(enough / _FADED, left)
            if held.shape[2] > _FEWEST:
                held, edges = held[:, :, ::2] + held[:, :, 1::2], edges[1::2].copy()
    return flow


@loop
def _move(
    table: Table,
    discount: float,
    plan: Plan,
    still: Flags,
    edges: Floats,
    held: Floats,
    live: Flags,
    own: Floats,
    flow: Flow,
    step: int,
    last: int,
    enough: float,
) -> tuple[int, float]:
    """Take steps until no more than `enough` mass is left, or for a while. Returns the next step, and that mass.

    By the step's parity, state and bin, `held` has the discounted mass, and that times its mean budget.
    """
    bins, work, mass = held.shape[2], 0, 1.0
    low, high, growth = plan.tracker.low, plan.tracker.high, 1 / max(discount, ZERO_DISCOUNT)
    spread = max(STRETCHES // bins, 1)
    while step < last and work < _WORK and mass > enough:
        now, mass = step % 2, 0.0
        for state in range(len(still)):
            if not live[now, state]:
                continue
            row, count, live[now, state] = step * plan.stride + state, 0, False
            for k in range(bins):
                if held[now, state, k, 0] > 0:
                    own[count, 0], own[count, 1] = (
                        held[now, state, k, 0],
                        held[now, state, k, 1] / held[now, state, k, 0],
                    )
                    for j in range(spread):
                        flow.visits[row, k * STRETCHES // bins + j] += own[count, 0] / spread
                    count += 1
                    held[now, state, k, 0] = held[now, state, k, 1] = 0.0
            begin, work = 0, work + bins
            while begin < count:
                first, after = entries_at(plan, row, own[begin, 1])
                stop, total = begin + 1, own[begin, 0]
                while stop < count and (after == plan.rows[row + 1] or own[stop, 1] < plan.threshold[after]):
                    stop, total = stop + 1, total + own[stop, 0]
                for entry in range(first, after):
                    pair = plan.pair[entry]
                    if pair < 0:
                        continue
                    flow.uses[pair] += total * plan.probability[entry]
                    for o in range(table.outcomes[pair], table.outcomes[pair + 1]):
                        successor, reward = table.successor[o], table.reward[o]
                        if still[successor]:
                            continue
                        chance, later = (
                            discount * plan.probability[entry] * table.probability[o],
                            held[1 - now, successor],
                        )
                        k = count_up_to(edges, 0, len(edges), 1, max((own[begin, 1] + reward) * growth, low))
                        for i in range(unsigned(begin), unsigned(stop)):
                            budget = min(max((own[i, 1] + reward) * growth, low), high)
                            while k < len(edges) and edges[unsigned(k)] <= budget:
                                k += 1
                            later[unsigned(k), 0] += chance * own[i, 0]
                            later[unsigned(k), 1] += chance * own[i, 0] * budget
                        live[1 - now, successor], mass, work = True, mass + chance * total, work + stop - begin
                begin = stop
        step, work = step + 1, work + len(still)
    return step, mass
