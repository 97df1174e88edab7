"""The bounds of a constrained plan.

The bound on the optimum is derived from the priced solves, by the checker's own arithmetic. The policy has no
certificate. It is judged again by the code in `evaluation` that first judged it, which finds a file that was changed,
but not a fault in that code.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cvarlp.checker._bans import charged
from cvarlp.checker._curves import PricedCurves
from cvarlp.checker._file import Saved
from cvarlp.checker._state_values import value_bounds
from cvarlp.checker._table import Flaw
from cvarlp.evaluation._judge import Judge
from cvarlp.evaluation.distribution._plan import Fault
from cvarlp.evaluation.limited._trial import CurveTrial, Trial
from cvarlp.risk._limits import Limit
from cvarlp.solution._constraints import Constraints, Priced
from cvarlp.solvers._answer import Answer
from cvarlp.support._rounding import LIMIT_EDGE
from cvarlp.support._task import Task

_HALVINGS, _MOST_BUDGETS = 60, 2_000_000
_TRIES, _WORK = 5, 2e10  # Of judging a figure, each four times as closely as the last; and the work of each.


def constrained_bounds(saved: Saved, answer: Answer, constraints: Constraints, task: Task) -> tuple[Any, Any]:
    """What the saved policy attains, and what no policy that meets the constraints exceeds, in rewards."""
    upper = value_bounds(saved, "mean", False)[1]
    if constraints.priced:
        levels = [saved.number(limit.eased) for limit in constraints.limits]
        bound = _under_limits if constraints.limits else _over_a_floor
        upper = min(upper, bound(saved, constraints, levels, answer.bracket.upper))
    try:
        return _attained(answer, constraints, task), upper
    except Fault:
        raise Flaw("its policy may never end") from None


def _amounts(saved: Saved, limit: Limit) -> Any:
    """By outcome, amounts whose mean total is within the limit's level under each policy that meets the limit."""
    amounts = limit.side * saved.stated.amounts[limit.quantity]
    if limit.level or not saved.discount or (amounts < 0).any():
        return amounts
    starts, must_end = np.flatnonzero(saved.arrays["start"]), saved.discount == 1 and not saved.horizon
    return charged(saved.stated, amounts, starts, saved.horizon, must_end, saved.tick)


def _at_prices(saved: Saved, amounts: list[Any], solve: Priced, premium: Any) -> Saved:
    """The file as it would be with this solve for its certificate."""
    terms = list(zip(amounts, solve.prices, strict=True))
    header = {**saved.header, "lattice": solve.whole}
    return Saved(header, {**saved.arrays, **solve.arrays}, saved.exact, saved.tick, terms, premium)


def _under_limits(saved: Saved, constraints: Constraints, levels: list[Any], stored: float) -> Any:
    """The greatest over the budgets of the least over the prices."""
    is_mean, share, bounds, rows = saved.alpha == 1 or saved.weight == 1, 1 - saved.weight, [], []
    amounts = [_amounts(saved, limit) for limit in constraints.limits]
    for solve in constraints.priced:
        if is_mean != ("values" in solve.arrays) or not saved.alpha:
            raise Flaw("its priced solves are not those of its objective")
        own, terms = _at_prices(saved, amounts, solve, None), saved.number(np.array(solve.prices)) * levels
        offset = terms.sum() + (len(terms) + 8) * saved.unit * np.abs(terms).sum()
        # A policy that beats the stored bound has a mean above it.
        steps = saved.most_steps(saved.number(stored), idles=(own.idle & ~own.needless).any())
        if is_mean:
            value, error = _priced_mean(own)
            bounds.append(value + offset + error * steps + 4 * saved.unit * (abs(value) + abs(offset)))
        else:
            curves = PricedCurves(own)
            rows.append((curves, offset + curves.error * steps))
    if is_mean:
        return _proved(saved, min(bounds), stored)

    def at(budgets: Any) -> Any:
        return np.array([share * curves.objective_at(budgets, offset) for curves, offset in rows])

    return _proved(saved, _greatest(saved, at, [curves for curves, _ in rows], [], stored), stored)


def _over_a_floor(saved: Saved, constraints: Constraints, _: list[Any], stored: float) -> Any:
    """The same for the mean of a policy whose CVaR reaches a floor. A solve with no premium only rules budgets out."""
    if constraints.floor is None or not 0 < saved.alpha < 1 or any("values" in s.arrays for s in constraints.priced):
        raise Flaw("its priced solves are not those of its objective")
    floor, mean = saved.number(constraints.floor), value_bounds(saved, "mean", False)[1]
    steps = saved.most_steps(saved.number(max(stored, constraints.floor)), idles=False)
    curves = [PricedCurves(_at_prices(saved, [], solve, solve.premium)) for solve in constraints.priced]

    def at(budgets: Any) -> Any:
        rows = [np.full(len(budgets), mean)]
        for own in curves:
            surplus = own.objective_at(budgets, own.error * steps) - floor + 4 * saved.unit * abs(floor)
            if own.saved.premium:
                row = surplus * saved.alpha / own.saved.premium
                rows.append(row + 8 * saved.unit * np.abs(row))
            else:
                rows.append(np.where(surplus >= 0, mean, floor))
        return np.array(rows)

    # At its best budget z a tail is at most -z, and at most (z + mean) / alpha - z.
    low, high = (saved.alpha * floor - mean) / (1 - saved.alpha), -floor
    reach = [low - abs(low) / 8 - 1, high + abs(high) / 8 + 1]
    return _proved(saved, _greatest(saved, at, curves, reach, stored), stored)


def _proved(saved: Saved, bound: Any, stored: float) -> Any:
    """With a clock, the bound holds only for policies that beat the stored one."""
    return max(bound, stored) if saved.endless else bound


def _greatest(saved: Saved, at: Callable[[Any], Any], curves: list[PricedCurves], more: list[Any], aim: float) -> Any:
    """A bound on the greatest, between the outermost knots, of the least of the rows that `at` gives.

    Each row is monotone between knots, so stretches are halved for as long as their ends leave the `aim` in doubt.
    """
    whole = any(own.whole for own in curves)
    budgets = np.concatenate(
        [*(own.start_budgets() for own in curves), np.array(more, object if saved.exact else float)]
    )
    budgets = np.unique(np.append(budgets // 1, budgets // 1 + 1) if whole else budgets)
    low, high, settled = budgets[:-1], budgets[1:], at(budgets).min(axis=0).max()
    for _ in range(_HALVINGS):
        saved.tick()
        if whole:
            low, high = low[high - low > 1], high[high - low > 1]
        if not len(low):
            return settled
        between = np.maximum(at(low), at(high)).min(axis=0)
        doubtful = between > aim
        if settled > aim or not 0 < doubtful.sum() <= _MOST_BUDGETS:
            break
        low, high = low[doubtful], high[doubtful]
        middle = saved.number(((low + high) // 2).astype(float)) if whole else (low + high) / 2
        settled = max([settled, *between[~doubtful], at(middle).min(axis=0).max()])
        low, high = np.append(low, middle), np.append(middle, high)
    return max(settled, between.max())


def _priced_mean(saved: Saved) -> tuple[Any, Any]:
    """The saved values at the start, and by how much the best mean with the bonus can exceed them."""
    values, (bonus, rounding), errors = saved.number(saved.arrays["values"]), saved.bonus, []
    if values[0, saved.resting].any() or (saved.horizon and (values[-1] != saved.final).any()):
        raise Flaw("the priced values are wrong where the episode ends")
    for step in saved.steps:
        saved.tick()
        q, more = saved.mean_backup(values[step + 1 if saved.horizon else 0])
        own = values[step, saved.owner]
        noise = rounding + more + 4 * saved.unit * (np.abs(q) + np.abs(bonus) + np.abs(own))
        errors.append(max((q + bonus - own + noise).max(), 0))
    return sum(saved.at_start(values[0])), saved.total(errors) * (1 + (4 * len(errors) + 8) * saved.unit)


def _attained(answer: Answer, constraints: Constraints, task: Task) -> float:
    """What the policy is certain to reach. Raises `Flaw` unless it is certain to meet the constraints."""
    model, (alpha, weight) = answer.model, answer.objective
    trial = Trial(model, answer.controller, task)
    judge, trials = Judge(model, trial.plan, task), [trial]
    if constraints.limits and CurveTrial.suits(answer.controller) and not trial.is_exact:
        trials.insert(0, CurveTrial(model, answer.controller, task))
    for limit in constraints.limits:
        counts = [max(constraints.cells, 1) * 4**k for k in range(3)]
        if not any(own.most(limit, count) <= limit.eased for count in counts for own in trials):
            raise Flaw(f"its policy is not certain to have {limit.in_words()}")
    if len(trials) > 1 and constraints.within:
        stored = answer.bracket.lower
        for within in constraints.within, constraints.within / 4:
            if (value := trials[0].value(answer.objective, within, stored)) >= stored - LIMIT_EDGE * abs(stored):
                return max(value, stored)

    def reached(shares: list[tuple[float, float]], stored: float) -> float:
        """A figure that is within rounding of the stored one counts as that, since two ways of judging round apart."""
        near = LIMIT_EDGE * max(abs(stored), LIMIT_EDGE * max(map(abs, model.reward_range)))
        for value in _narrowed(judge, shares, constraints.within or 1e-4 * abs(stored) or 1e-9, near, task):
            if value >= stored - near:
                return max(value, stored)
        return value

    if constraints.cvar is not None:
        floor = (
            -np.inf
            if constraints.floor is None
            else constraints.floor - LIMIT_EDGE * max(abs(constraints.floor), abs(answer.bracket.upper))
        )
        if constraints.cvar < floor or reached([(alpha, 1.0)], constraints.cvar) < constraints.cvar:
            raise Flaw("its policy is not certain to reach the stored CVaR")
        if constraints.cells and model.final is None:  # A grid's plan has few budgets, but too many to unroll.
            least = -trial.means.upper(-model.table.reward, constraints.cells)
            if least >= answer.bracket.lower - LIMIT_EDGE * abs(least):
                return max(least, answer.bracket.lower)
    return reached([(alpha, 1 - weight), (1.0, weight)], answer.bracket.lower)


def _narrowed(
    judge: Judge, shares: list[tuple[float, float]], within: float, finest: float, task: Task
) -> Iterator[float]:
    """Ever better lower bounds on a sum of shares of tail means."""
    for tol in [*(within / 4**k for k in range(_TRIES)), finest / 4]:
        for alpha, share in shares:
            if share and tol == finest / 4:
                judge.follow([alpha], tol, task)
            elif share:
                task.child().attempt(lambda child: judge.narrow_tail(alpha, tol, child, _WORK, one_sided=True))  # noqa: B023
        task.check()
        yield sum(share * judge.tail_mean(alpha)[0] for alpha, share in shares if share)
