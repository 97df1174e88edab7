"""A solution for a target or a quantile, with no labels."""

from dataclasses import dataclass
from typing import NamedTuple

from cvarlp.model._model import Model
from cvarlp.policy._controller import Controller
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solvers._answer import Bracketed
from cvarlp.solvers._proof import Bracket
from cvarlp.solvers.targets._scale import Scale
from cvarlp.support._task import Limits


def may_miss(model: Model, objective: Target | VaR) -> bool:
    """Whether an episode that does not arrive is a miss. Under a horizon, a VaR counts each one by its total."""
    return isinstance(objective, Target) or not (model.horizon or model.folded)


class Certificate(NamedTuple):
    """What it takes to run the recursion again.

    The policy's bound is that of its initial budget. The other is that of the whole budget `rival`.
    """

    scale: Scale
    rival: float


@dataclass(frozen=True, eq=False)
class TargetAnswer(Bracketed):
    """The bracket on the best chance, or on the best VaR in rewards, and the policy that attains its lower end.

    Work that is done on first use keeps to the `limits`.
    """

    model: Model
    objective: Target | VaR
    bracket: Bracket
    controller: Controller
    certificate: Certificate
    limits: Limits
