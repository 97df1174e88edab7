"""One page on a solution, for someone who did not build the model."""

import math
from collections.abc import Callable
from typing import Any

from cvarlp.evaluation._given_policy import plan_for
from cvarlp.explanation._decisions import Listing
from cvarlp.explanation._evidence import evidence
from cvarlp.explanation._figures import Assessor
from cvarlp.explanation._names import Names
from cvarlp.explanation._options import options
from cvarlp.explanation._page import ComparedPlan, page
from cvarlp.explanation._quantities import quantity_table
from cvarlp.explanation._tables import differences, likeliest, settings
from cvarlp.explanation._target_page import target_page, target_plans
from cvarlp.policy._policy import Policy
from cvarlp.risk._arguments import objective
from cvarlp.risk._cvar import CVaR
from cvarlp.solution._plan import ConstrainedSolution, solution_of
from cvarlp.solution._solution import Solution, answer_of, constraints_of, solution_for
from cvarlp.solvers._answer import Answer
from cvarlp.support import _arguments
from cvarlp.support._arguments import printable, show
from cvarlp.support._errors import ModelError, SolveError
from cvarlp.support._files import check_writable, replacing
from cvarlp.support._task import Task
from cvarlp.support._types import File
from cvarlp.support._version import __version__
from cvarlp.tradeoffs._solve import solve
from cvarlp.tradeoffs._uncertainty import Uncertainty, model_judged, uncertainty

TIME_LIMIT = 120.0
_REFERENCE = 0.05  # The tail that is shown for a solution that has none.


def report(
    solution: Solution | ConstrainedSolution,
    path: File,
    *,
    baseline: Any = None,
    baseline_name: str | None = None,
    draws: int | Uncertainty | None = None,
    title: str | None = None,
    payoff: str | None = None,
    unit: str | None = None,
    describe_state: Callable[[Any], object] | None = None,
    describe_action: Callable[[Any], object] | None = None,
    certify: bool = False,
    seed: int | None = 0,
    time_limit: float | None = TIME_LIMIT,
    threads: int | None = None,
    max_memory: float = _arguments.MAX_MEMORY,
    progress: bool = False,
) -> None:
    """Write one self-contained HTML page that explains a solution.

    It sets the plan beside the one with the best mean, and beside a baseline: their figures, their distributions, the
    trade between the mean and the tail, and the decisions in which they differ. Sampled figures are marked as such.
    For a `Target` or a `VaR`, the page has that figure and the mean, and no trade.

    Parameters
    ----------
    solution : Solution or ConstrainedSolution
        From `solve`, `maximize_mean`, `minimize_mean`, `OccupancyLP` or `load`.
    path : file name
        Where to write.
    baseline : Policy, Solution, ConstrainedSolution, dict or list of dicts, optional
        A plan to compare with, such as today's: ``{state: action}``, ``{state: {action: probability}}``, or one such
        dict per step.
    baseline_name : str, optional
        What the page calls that plan, in place of "the baseline".
    draws : int or Uncertainty, optional
        For a model that was read from counts: in how many draws of the chances to judge the plan, as `uncertainty`
        does. It may also be that function's result, for this plan and this baseline.
    title : str, optional
        The page's heading.
    payoff : str, optional
        The word for what is totalled, such as "profit" or "delay", in place of the table's own.
    unit : str, optional
        The unit of the totals, such as "$" or "days".
    describe_state, describe_action : function, optional
        From a label to the words that stand for it on the page.
    certify : bool
        Try to certify every figure. By default, those that would take long on a large model are sampled.
    seed : int or None
        For the samples. With None, each call draws others.
    time_limit : float or None
        In seconds, for the proofs. What is not certified by then is sampled or left out, and the page says so.
    threads : int, optional
        All cores by default.
    max_memory : float
        In bytes, for each proof; 4 GiB by default.
    progress : bool
        Show the work in hand, if standard error is a terminal.
    """
    solution = solution_of(solution) if isinstance(solution, ConstrainedSolution) else solution
    if not isinstance(solution, Solution):
        hint = "; give any other plan's policy as the baseline" if hasattr(solution, "policy") else ""
        raise ModelError(f"a report needs what solve or load returns, not {show(solution)}{hint}")
    check_writable(path)
    for name, describe in ("describe_state", describe_state), ("describe_action", describe_action):
        if describe is not None and not callable(describe):
            raise ModelError(f"{name} must be a function of a label, not {show(describe)}")
    if baseline_name is not None and baseline is None:
        raise ModelError("baseline_name is given, but no baseline")
    baseline = baseline.policy if isinstance(getattr(baseline, "policy", None), Policy) else baseline
    doubt = _uncertainty(solution, baseline, draws, seed, Task(None, progress, threads, max_memory))
    mdp, task = solution.mdp, Task(time_limit, progress, threads, max_memory)
    alpha = _REFERENCE if solution.alpha == 1 else solution.alpha
    assessor = Assessor(mdp, alpha, certify, seed, task)
    names = Names.of(mdp, payoff, describe_state, describe_action)
    described = settings(mdp, names)
    of_cvar = isinstance(solution.objective, CVaR)
    if of_cvar:
        plans, optima = _plans(solution, baseline, assessor)
    else:
        plans = target_plans(solution, baseline, assessor)
    if baseline_name:
        plans[-1] = plans[-1]._replace(name=printable(baseline_name), named_by_user=True)
    untimed = task.limits._replace(time_limit=None)  # Their work is bounded, and the page needs them.
    listings = [Listing.of(mdp, solution.policy, other.plan, None, seed, Task(*untimed)) for other in plans[1:]]
    constraints = constraints_of(solution)
    limits, may_miss = constraints.limits if constraints else (), not of_cvar and mdp.horizon is None
    more: dict[str, Any] = {
        "constraints": constraints,
        "under": constraints and constraints.in_words(mdp, solution.alpha),
        "quantities": [] if may_miss else quantity_table(assessor, [plan.plan for plan in plans], limits),
        "title": None if title is None else printable(title),
        "payoff": names.payoff,
        "measure": printable(unit or "").strip(),
        "evidence": evidence(listings[0], doubt, names),
        "likeliest": likeliest(listings[0], names),
        "differences": [differences(each, other.plan, names) for each, other in zip(listings, plans[1:], strict=True)],
        "settings": described,
        "version": __version__,
    }
    if of_cvar:
        trade = plans[0].judged.cvar.differs(plans[1].judged.cvar)
        # The other plans along the trade would not keep to any limits.
        free = [answer for answer in optima if answer.source != "judged"]
        others, complete = options(assessor, free) if trade and not limits else ([], True)
        text = page(solution, alpha, plans, others, complete=complete, **more)
    else:
        text = target_page(solution, plans, **more)
    with replacing(path) as stream:
        stream.write(text.encode())


def _plans(solution: Solution, baseline: Any, assessor: Assessor) -> tuple[list[ComparedPlan], list[Answer[CVaR]]]:
    """The plans to compare, and the answers of the two that are optimal."""
    rival = _rival(solution, assessor)
    optima = [answer_of(solution), answer_of(rival)]
    given = [] if baseline is None else [_baseline(baseline, optima, assessor)]  # First, since it may be refused.
    name = "Safest plan" if optima[0].objective.is_mean else "Best-average plan"
    compared = ("own", "This plan", solution.policy, optima[0]), ("rival", name, rival.policy, optima[1])
    return [*(_compared(*each, optima, assessor) for each in compared), *given], optima


def _uncertainty(solution: Solution, baseline: Any, draws: Any, seed: int | None, task: Task) -> Uncertainty | None:
    """The plan's figures under drawn chances. `draws` is their number, or a result to be checked and used."""
    if draws is None:
        return None
    if not isinstance(draws, Uncertainty):
        limits = task.limits._asdict()
        aim = CVaR(solution.alpha) if isinstance(solution.objective, CVaR) else solution.objective
        return uncertainty(
            solution.mdp, solution.policy, objective=aim, baseline=baseline, draws=draws, seed=seed, **limits
        )
    if model_judged(draws) != solution.mdp or (draws.gains is None) != (baseline is None):
        raise ModelError("the draws must be of the report's model, and have a baseline just if the report does")
    return draws


def _rival(solution: Solution, assessor: Assessor) -> Solution:
    """The plan with the best mean; or the safest one, if the solution is that plan."""
    if not answer_of(solution).objective.is_mean:
        return solution_for(solution.mdp, solution.method, answer_of(solution).at(objective(1)))
    try:
        return solve(
            solution.mdp, assessor.alpha, **assessor.task.child(progress=assessor.task.limits.progress).limits._asdict()
        )
    except SolveError as error:
        if error.solution is None:
            raise
        return error.solution


def _compared(
    key: str, name: str, policy: Any, own: Answer[CVaR] | None, optima: list[Answer[CVaR]], assessor: Assessor
) -> ComparedPlan:
    """A plan with its figures, which the solves already bound in part.

    No plan beats the `optima`. A plan that is one of them, its `own`, also attains that answer's lower end.
    """
    mean = cvar = -math.inf, math.inf
    for answer in sorted(optima, key=lambda answer: answer is own):
        if answer is not own and answer.source == "judged":
            continue  # A constrained optimum says nothing of other plans.
        ends = answer.bracket.lower if answer is own else -math.inf, answer.bracket.upper
        if answer.objective.is_mean:
            mean = ends
        elif not answer.objective.mean_weight:
            cvar = ends
    plan = plan_for(assessor.mdp, policy)
    return ComparedPlan(key, name, plan, assessor.judge(policy, plan, mean, cvar))


def _baseline(given: Any, optima: list[Answer[CVaR]], assessor: Assessor) -> ComparedPlan:
    try:
        return _compared("baseline", "Baseline", given, None, optima, assessor)
    except ModelError as error:
        raise ModelError(f"the baseline: {error}") from None
