"""What both ways of meeting limits share: keeping the best policy, and saying what cannot be met."""

import math
from typing import NoReturn

from cvarlp.evaluation.limited._trial import Trial
from cvarlp.policy._controller import Controller
from cvarlp.risk._limits import Limit, in_words
from cvarlp.solution._constraints import Constraints
from cvarlp.solvers._answer import Answer
from cvarlp.solvers._proof import Bracket
from cvarlp.support._arguments import printable
from cvarlp.support._errors import ConstraintError
from cvarlp.support._rounding import LIMIT_EDGE
from cvarlp.tradeoffs._priced import BestMean, PricedSolves


class Incumbent:
    """The best `controller` so far that is certain to meet the limits, and the `value` that it is certain to reach."""

    def __init__(self, priced: PricedSolves) -> None:
        self.priced, self.value = priced, -math.inf
        self.controller: Controller | None = None
        self._judged = 0, 0.0

    def offer(self, trial: Trial, cells: int, within: float, enough: float = math.inf) -> None:
        """Judge a policy that so many `cells` have shown to meet the limits, and keep it if it is the best so far."""
        value = trial.value(self.priced.chosen, within, enough)
        if value > self.value or self.controller is None:
            self.controller, self.value, self._judged = trial.controller, value, (cells, within)
        self.priced.task.check()

    def conclusion(self) -> tuple[Answer, Constraints] | None:
        priced, controller = self.priced, self.controller
        if controller is None:
            return None
        bracket = Bracket(self.value, self._upper(), controller.budget)
        answer = Answer(
            priced.model, priced.chosen, priced.extremes, None, "judged", bracket, controller, priced.task.limits
        )
        saved = tuple(solve.saved for solve in priced.solves.values())
        return answer, Constraints(tuple(priced.limits), priced=saved, cells=self._judged[0], within=self._judged[1])

    def _upper(self) -> float:
        """The bound on the optimum, or the policy's value if that is higher and there is a reason for it.

        Rounding is one. The other is a policy that passes a limit of 0 by a hair, as it may where amounts cancel.
        """
        priced, bound = self.priced, self.priced.peak()[0]
        may_pass = any(limit.level == 0 and place not in priced.bans for place, limit in enumerate(priced.limits))
        if not may_pass and self.value - bound > LIMIT_EDGE * max(map(abs, [bound, *priced.model.reward_range])):
            raise AssertionError("the policy's value is beyond the bound on all policies, which is a fault in cvarlp")
        return max(bound, self.value)


def require_reach(priced: PricedSolves, place: int) -> BestMean:
    """Refuse a limit that no policy meets even by itself. Returns what the policy that goes furthest does."""
    limit, model, ban = priced.limits[place], priced.model, priced.bans.get(place)
    if ban is not None and ban.can_be_kept(model):
        least = priced.least(priced.amounts[place])
        if -least.upper <= 0:
            return least._replace(rule=ban.imposed(model, least.rule, least.rule))
    least = priced.least(limit.side * model.amounts[limit.quantity])
    if ban is not None or -least.upper > limit.eased:
        refuse([limit], -least.upper if ban is None else max(-least.upper, 0.0), -least.lower, True)
    return least


def refuse(limits: list[Limit], lower: float, upper: float, impossible: bool) -> NoReturn:
    """With the other `limits` met, the least that the last one's side times its mean can be is in [lower, upper]."""
    *others, last = limits
    ends = sorted([last.side * lower + 0.0, last.side * upper + 0.0])
    verdict = "no policy has" if impossible else "no policy can be certified to have"
    given = f"with {in_words(others)}, " if others else ""
    span = f"{ends[0]:.7g}" if f"{ends[0]:.7g}" == f"{ends[1]:.7g}" else f"in [{ends[0]:.9g}, {ends[1]:.9g}]"
    best = f"{given}the {'least' if last.side > 0 else 'greatest'} mean {printable(last.name)} is {span}"
    raise ConstraintError(
        f"{verdict} {in_words(limits)} ({best})", impossible, (ends[0], ends[1]), last.side * upper + 0.0
    )
