"""cvarlp solve."""

import argparse
import math
import time
from pathlib import Path
from typing import Any

from cvarlp.cli._files import check_outputs, save_plot
from cvarlp.cli._model import limit_options, load_model
from cvarlp.cli._output import print_json, print_model, say
from cvarlp.cli._review import Review, compared_policy, deadline, objectives_of, seconds_until, work_options
from cvarlp.cli._target import chosen_objective, print_figures, target_figures
from cvarlp.evaluation._evaluate import Evaluation
from cvarlp.evaluation.distribution._plan import plan_of
from cvarlp.evaluation.distribution._quantities import Likely, likely_means
from cvarlp.evaluation.distribution._rounds import MEAN_WORK
from cvarlp.explanation._report import TIME_LIMIT, report
from cvarlp.explanation._workbook import write_plan
from cvarlp.model._mdp import MDP, counts_of, notes_of
from cvarlp.solution._plan import ConstrainedSolution, solution_of
from cvarlp.solution._solution import Solution, answer_of, meaning_of
from cvarlp.support import _arguments
from cvarlp.support._digits import Digits, table
from cvarlp.support._errors import Interrupted, ModelError, SolveError
from cvarlp.support._task import Task
from cvarlp.tradeoffs._calls import maximize_mean, minimize_mean
from cvarlp.tradeoffs._risk_neutral import risk_neutral
from cvarlp.tradeoffs._solve import solve

_PLOT_ALPHA = 0.05


def run_solve(args: argparse.Namespace) -> int:
    """Solve, and print and write the results. Work that stops early still hands over what it has."""
    objective, mdp = chosen_objective(args), load_model(args)
    check_outputs(args)
    if args.plot and args.mean_weight:
        raise ModelError("--plot draws CVaR against alpha, which a --mean-weight does not give")
    if args.compare_name is not None and args.compare is None:
        raise ModelError("--compare-name needs a plan to name; give it with --compare")
    other = compared_policy(args, mdp)
    limits = work_options(args)
    options = {name: getattr(args, name) for name in ("method", "tol", "bins", "budgets", "mean_weight", "solver")}
    options |= limit_options(args)
    constrained = args.cvar_limit is not None or args.mean_at_most or args.mean_at_least
    if constrained and objective:
        raise ModelError("a limit goes with the CVaR, and not with --target or --var")
    if constrained and (args.plot or len(args.alpha) > 1):
        raise ModelError("a plan under a limit is for one alpha, so it takes neither several nor --plot")
    _mention_unused(args)
    # A plot shows small alphas too, so they are solved for.
    more = [_PLOT_ALPHA] if args.plot and not any(0 < a <= _PLOT_ALPHA for a in args.alpha) else []
    alphas, options["objective"] = None if objective else args.alpha + more, objective
    began, until, baseline = time.perf_counter(), deadline(args), None
    stopped: BaseException | None = None
    try:
        if args.cvar_limit is None:
            solution = solve(mdp, alphas, warm_start=not args.cold, time_limit=args.time_limit, **options, **limits)
        else:
            solution = solution_of(_best_mean(mdp, args))
    except (SolveError, Interrupted) as error:
        if error.solution is None:
            raise
        solution, stopped = error.solution, error
        solution = solution_of(solution) if isinstance(solution, ConstrainedSolution) else solution
    seconds = time.perf_counter() - began
    means = {} if stopped or objective else _quantities(solution, until)
    if args.baseline and not stopped:
        try:
            baseline = risk_neutral(mdp, objective or args.alpha, time_limit=seconds_until(until), **limits)
        except (SolveError, Interrupted, ModelError) as error:
            say(f"the risk-neutral policy is left out: {error}")
            stopped = error if isinstance(error, Interrupted) else None

    if objective:
        results = [target_figures(solution, baseline)]
    else:
        results = [_result(solution.at(alpha), baseline) for alpha in args.alpha]
    review = None
    if not stopped and (other or counts_of(mdp)):
        try:
            review = Review.of(args, mdp, solution.policy, other, objectives_of(args), until)
        except (SolveError, Interrupted, ModelError) as error:
            stopped = error  # The solve's own results are not lost.
    if args.json:
        facts = {name: getattr(mdp, name) for name in ("sense", "discount", "horizon")}
        facts |= {"notes": notes_of(mdp), "method": solution.method, "mean_weight": solution.mean_weight}
        facts |= review.for_json() if review else {}
        print_json(
            facts
            | ({"quantities": {name: mean.value for name, mean in means.items()}} if means else {})
            | {"complete": not stopped, "seconds": seconds, "results": results}
        )
    else:
        print_model(mdp)
        (print_figures if objective else _print_results)(results)
        for name, mean in means.items():
            figure = f"{mean.value:.6g}" if mean.is_exact else f"about {float(f'{mean.value:.3g}'):g}"
            print(f"the policy's mean {_arguments.printable(name)} is {figure}")
        if review:
            review.print()
    _write_outputs(args, solution, not stopped)
    if args.report and not stopped:
        print(end="", flush=True)
        left = seconds_until(until) or TIME_LIMIT
        shown = {"baseline": other, "draws": review and review.draws, "title": _title(args), "unit": args.unit}
        report(solution, args.report, baseline_name=args.compare_name, time_limit=left, **shown, **limits)
    elif args.report:
        say("the report is not written, since the work stopped early")
    if stopped:
        say(stopped)
    return 2 if isinstance(stopped, ModelError) else 1 if stopped else 0


def _wants_workbook(args: argparse.Namespace) -> bool:
    return Path(args.policy or "").suffix.lower() == ".xlsx"


def _mention_unused(args: argparse.Namespace) -> None:
    """Warn of the options that word a file which was not asked for."""
    if args.report:
        return
    if args.title is not None and not _wants_workbook(args):
        say("warning: --title has no effect without --report or --policy FILE.xlsx")
    for option, text in ("--unit", args.unit), ("--compare-name", args.compare_name):
        if text is not None:
            say(f"warning: {option} has no effect without --report")


def _title(args: argparse.Namespace) -> str:
    return args.title or f"A plan for {Path(args.model).name}"


def _best_mean(mdp: MDP, args: argparse.Namespace) -> ConstrainedSolution:
    """The plan of --cvar-limit."""
    for name in "method", "mean_weight", "solver", "mean_at_most", "mean_at_least", "cold", "threads":
        if getattr(args, name):
            raise ModelError(f"--cvar-limit does not go with --{name.replace('_', '-')}")
    options = {name: getattr(args, name) for name in ("tol", "bins", "budgets", "time_limit")}
    search = maximize_mean if mdp.sense == "reward" else minimize_mean
    return search(mdp, args.alpha[0], args.cvar_limit, max_memory=args.max_memory, progress=True, **options)


def _quantities(solution: Solution, until: float) -> dict[str, Likely]:
    """The mean of each quantity under the solution's policy, if they are found by `until`."""
    if not solution.mdp.quantities:
        return {}
    answer = answer_of(solution)
    plan = plan_of(answer.model, answer.controller)
    task = Task(*answer.limits._replace(time_limit=seconds_until(until)))
    if (means := task.attempt(lambda task: likely_means(answer.model, plan, task, MEAN_WORK))) is None:
        say("the means of the quantities are left out, since they did not fit in the time or the memory allowed")
        return {}
    return dict(zip(solution.mdp.quantities, means, strict=True))


def _result(solution: Solution, baseline: Evaluation | None) -> dict[str, Any]:
    """One alpha's entry in the results. The `baseline` is the evaluation of the risk-neutral policy."""
    result = {name: getattr(solution, name) for name in ("alpha", "lower", "upper", "gap")}
    result["meaning"] = meaning_of(solution)
    result["initial_budget"] = answer_of(solution).bracket.budget + 0.0
    if baseline is not None:
        weights = (solution.alpha, 1 - solution.mean_weight), (1.0, solution.mean_weight)
        parts = [(baseline.at(alpha), weight) for alpha, weight in weights if weight]  # 0 times infinity is no number.
        result["risk_neutral"] = {
            end: sum(weight * getattr(part, end) for part, weight in parts) for end in ("lower", "upper")
        }
    return result


def _print_results(results: list[dict[str, Any]]) -> None:
    brackets = [(result["lower"], result["upper"]) for result in results]
    alphas, budgets = ([result[name] for result in results] for name in ("alpha", "initial_budget"))
    digits = Digits.for_brackets(brackets)
    columns = {
        "alpha": list(map(Digits.in_full(alphas).nearest, alphas)),
        "lower": [digits.down(lower) for lower, _ in brackets],
        "upper": [digits.up(upper) for _, upper in brackets],
        "gap": [f"{result['gap']:.1e}" for result in results],
        "initial budget": list(map(Digits.for_values(budgets).nearest, budgets)),
    }
    if "risk_neutral" in results[0]:
        middles = [_middle(**result["risk_neutral"]) for result in results]
        columns["risk-neutral policy"] = list(map(Digits.for_values(middles, 5).nearest, middles))
    print(table(list(columns), zip(*columns.values(), strict=True)), end="\n\n")
    for alpha, result in zip(columns["alpha"], results, strict=True):
        endless = result["lower"] == result["upper"] and math.isinf(result["lower"])
        remark = ", which has no limit under any policy" if endless else ""
        article = "" if result["meaning"][0].isdigit() else "the "
        print(f"alpha {alpha}: {article}{result['meaning']}{remark}")


def _middle(lower: float, upper: float) -> float | None:
    """The middle of a bracket, or None if only one end is finite."""
    return (lower + upper) / 2 if lower == upper or math.isfinite(upper - lower) else None


def _write_outputs(args: argparse.Namespace, solution: Solution, complete: bool) -> None:
    if args.save:
        solution.save(args.save)
    if _wants_workbook(args):
        write_plan(solution.mdp, solution.policy, args.policy, title=_title(args), progress=True)
    elif args.policy:
        solution.policy.to_csv(args.policy)
    if args.plot and complete:
        from cvarlp import plot

        least = min([_PLOT_ALPHA, *(alpha for alpha in args.alpha if alpha > 0)])
        save_plot(plot.cvar_by_alpha(solution.at(least), baseline=args.baseline), args.plot)
