"""cvarlp evaluate and frontier."""

import argparse
import math
import time

from cvarlp.cli._files import check_outputs, save_plot
from cvarlp.cli._model import load_model
from cvarlp.cli._output import print_json, print_model, print_table, say
from cvarlp.cli._review import (
    Review,
    compared_policy,
    deadline,
    figures,
    load_policy,
    objectives_of,
    print_judged,
    seconds_until,
    work_options,
)
from cvarlp.evaluation._evaluate import quantity_means
from cvarlp.evaluation._given_policy import plan_for
from cvarlp.model._mdp import model_of, notes_of
from cvarlp.risk._arguments import objective
from cvarlp.support._arguments import printable
from cvarlp.support._digits import Digits
from cvarlp.support._errors import Interrupted, SolveError
from cvarlp.support._task import Limits
from cvarlp.tradeoffs._frontier import frontier


def run_evaluate(args: argparse.Namespace) -> int:
    mdp, judged_by = load_model(args), objectives_of(args)
    policy, other = load_policy(args.plan, mdp, args), compared_policy(args, mdp)
    until, results = deadline(args), []
    for chosen in judged_by:
        left = args.time_limit and min(max(until - time.perf_counter(), 1e-3), args.time_limit)
        results.append(figures(mdp, policy, chosen, tol=args.tol, time_limit=left, **work_options(args)))
    means, stopped = {}, None
    if mdp.quantities and math.isfinite(results[0]["mean"]):
        limits = Limits(seconds_until(until), **work_options(args))
        try:
            means = quantity_means(model_of(mdp), plan_for(mdp, policy), mdp.quantities, limits)
        except (SolveError, Interrupted) as error:
            stopped = error  # The figures so far are not lost.
    if not args.json:
        print_model(mdp)
        print_judged(results)
        for name, mean in means.items():
            print(f"its mean {printable(name)} is {mean:.6g}")
    review = None if stopped else Review.of(args, mdp, policy, other, judged_by, until)
    if args.json:
        facts = {"sense": mdp.sense, "notes": notes_of(mdp), "results": results}
        print_json(facts | ({"quantities": means} if means else {}) | (review.for_json() if review else {}))
    elif review:
        review.print()
    if stopped:
        say(stopped)
    return 1 if stopped else 0


def run_frontier(args: argparse.Namespace) -> int:
    mdp, stopped = load_model(args), None
    check_outputs(args)
    options = {"time_limit": args.time_limit} | ({} if args.tol is None else {"tol": args.tol})
    try:
        points = frontier(mdp, args.alpha, **options, **work_options(args))
    except (SolveError, Interrupted) as error:
        if not error.solution:
            raise
        points, stopped = error.solution, error
    meaning = objective(args.alpha).in_words(mdp.sense)
    if args.json:
        listed = [{name: getattr(point, name) for name in ("mean_weight", "mean", "cvar")} for point in points]
        facts = {"sense": mdp.sense, "notes": notes_of(mdp), "alpha": args.alpha, "meaning": meaning}
        print_json(facts | {"complete": not stopped, "points": listed})
    else:
        digits = Digits.for_values([figure for point in points for figure in (point.mean, point.cvar)])
        reached = digits.down if mdp.sense == "reward" else digits.up
        print_model(mdp)
        rows = [(f"{p.mean_weight:.6g}", digits.nearest(p.mean), reached(p.cvar)) for p in points]
        print_table(["mean weight", "mean", "CVaR"], rows)
        print(f"\nCVaR: the {meaning}, which the plan is certain to reach")
        print("for one of these plans, give its weight to cvarlp solve as --mean-weight")
    if args.plot and not stopped:
        from cvarlp import plot

        save_plot(plot.frontier(points, alpha=args.alpha), args.plot)
    if stopped:
        say(stopped)
    return 1 if stopped else 0
