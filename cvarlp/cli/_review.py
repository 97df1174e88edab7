"""What --compare and --draws add to a plan: another plan's figures, and its own under drawn chances."""

import argparse
import math
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cvarlp.cli._output import print_table
from cvarlp.cli._target import chosen_objective
from cvarlp.evaluation._evaluate import evaluate
from cvarlp.evaluation._given_policy import plan_for
from cvarlp.evaluation._policy_file import read_policy
from cvarlp.evaluation._simulate import simulate
from cvarlp.explanation._decisions import listing_for
from cvarlp.explanation._evidence import driver_rows, relied_on
from cvarlp.explanation._names import Names
from cvarlp.model._counts import FEW, NEVER_LISTED, Pair
from cvarlp.model._mdp import MDP, counts_of
from cvarlp.policy._policy import Policy
from cvarlp.risk._arguments import objectives
from cvarlp.risk._cvar import CVaR
from cvarlp.risk._target import Target
from cvarlp.risk._var import VaR
from cvarlp.solution._load import load
from cvarlp.support import _arguments
from cvarlp.support._arguments import printable
from cvarlp.support._digits import Digits
from cvarlp.support._errors import ModelError
from cvarlp.tradeoffs._uncertainty import MOST_DRAWS, Uncertainty, middle, needed_counts, uncertainty

AnyObjective = CVaR | Target | VaR
_SHOWN = 5


def load_policy(path: str, mdp: MDP, args: argparse.Namespace) -> Policy:
    """The policy in a table or in a saved solution."""
    if Path(path).suffix.lower() == ".npz":
        plan_for(mdp, policy := load(path, max_memory=args.max_memory).policy)
        return policy
    return read_policy(path, mdp, encoding=args.encoding)


def objectives_of(args: argparse.Namespace) -> list[AnyObjective]:
    """The objectives that plans are judged by. With a weight or a limit it is still the plain CVaR."""
    return [chosen] if (chosen := chosen_objective(args)) else [*objectives(args.alpha, 0.0)]


def work_options(args: argparse.Namespace) -> dict[str, Any]:
    """The options that limit the work, as the library takes them. The time limit is left to the caller."""
    return {"threads": args.threads, "max_memory": args.max_memory, "progress": True}


def deadline(args: argparse.Namespace) -> float:
    """When --time-limit runs out if it starts now, on the clock of `time.perf_counter`."""
    return time.perf_counter() + (args.time_limit or math.inf)


def seconds_until(until: float) -> float | None:
    """The time limit for a call that has to end by `until`. It is positive, so a late call stops and is not refused."""
    return max(until - time.perf_counter(), 1e-3) if until < math.inf else None


def compared_policy(args: argparse.Namespace, mdp: MDP) -> Policy | None:
    """The policy of --compare. Faults in that option and in --draws are found here, before any long work."""
    if args.draws is not None:
        _arguments.whole("--draws", args.draws, 1, MOST_DRAWS)
        _arguments.generator(args.seed)
        needed_counts(mdp)
    if args.compare is None:
        return None
    policy = load_policy(args.compare, mdp, args)
    try:
        simulate(mdp, policy, 1000, seed=0, max_steps=min(mdp.horizon or 1000, 1000))  # Finds the likely gaps in it.
    except ModelError as error:
        raise ModelError(f"{printable(args.compare)}: {error}") from None
    return policy


@dataclass
class Review:
    """The figures that are printed under a plan's bracket.

    `compared` has the figures of the plan in the file `name`, and `own` those of the new plan, each by objective.
    `draws` is the result of --draws. `thin` lists the pairs with few observations that the plan relies on.
    """

    mdp: MDP
    name: str
    compared: list[dict[str, Any]]
    own: list[dict[str, Any]]
    draws: Uncertainty | None
    thin: list[Pair] | None

    @staticmethod
    def of(
        args: argparse.Namespace,
        mdp: MDP,
        policy: Policy,
        other: Policy | None,
        judged_by: list[AnyObjective],
        until: float,
    ) -> "Review":
        """Work out the figures by `until`, which is on the clock of `time.perf_counter`.

        The draws are for the first objective of `judged_by`.
        """

        def limits() -> dict[str, Any]:
            return work_options(args) | {"time_limit": seconds_until(until)}

        try:
            compared = [] if other is None else [figures(mdp, other, chosen, **limits()) for chosen in judged_by]
        except ModelError as error:
            raise ModelError(f"{printable(args.compare)}: {error}") from None
        own = [] if other is None else [figures(mdp, policy, chosen, **limits()) for chosen in judged_by]
        draws = thin = None
        if args.draws is not None:
            options = {"baseline": other, "draws": args.draws, "seed": args.seed}
            draws = uncertainty(mdp, policy, objective=judged_by[0], **options, **limits())
        if counts_of(mdp) is not None:
            thin = [pair for pair, _ in relied_on(listing_for(mdp, policy, True))]
        return Review(mdp, printable(args.compare), compared, own, draws, thin)

    def for_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"compared": self.compared, "judged": self.own} if self.compared else {}
        if self.thin is not None:
            found["few_observations"] = self.thin
        if (draws := self.draws) is not None:
            drivers = [driver._asdict() for driver in draws.drivers]
            gains = None if draws.gains is None else draws.gains.tolist()
            found["draws"] = {"values": draws.values.tolist(), "interval": draws.interval(), "gains": gains}
            found["draws"]["drivers"] = drivers
        return found

    def print(self) -> None:
        names = Names.of(self.mdp)
        if self.compared:
            print(f"\nfor comparison, the plan in {self.name}:\n")
            print_judged(self.compared)
            print("\nthe new plan, by the same measures:\n")
            print_judged(self.own)
        if self.thin is not None:
            print(f"\n{NEVER_LISTED}")
        if self.thin:
            print(f"the plan relies on choices that have under {FEW} observations:")
            for pair in self.thin[:_SHOWN]:
                print(f"  {names.pair(*pair[:3])}: seen {pair.observations:g} time{'s' * (pair.observations != 1)}")
            if len(self.thin) > _SHOWN:
                print(f"  and {len(self.thin) - _SHOWN:,} more")
        if self.draws is not None:
            self._print_draws(self.draws, names)

    def _print_draws(self, draws: Uncertainty, names: Names) -> None:
        def span(values: Any) -> str:
            return " to ".join(map(Digits.for_values(draws.interval(), 4).nearest, middle(values, 0.9)))

        print(f"\nsampled, in {len(draws.values):,} draws of the chances:")
        print(f"  the {draws.objective.in_words(self.mdp.sense)} is {span(draws.values)} in 90% of them")
        if draws.gains is not None:
            better, worse = (draws.gains > 0).sum(), (draws.gains < 0).sum()
            print(f"  the plan beats {self.name} in {better:,} of them, and is beaten in {worse:,}")
            print(f"  its gain is {span(draws.gains)} in 90% of them")
        if rows := driver_rows(draws, names, _SHOWN):
            print("\nthe estimates that matter most:\n")
            print_table(["choice", "observations", "share of the spread"], rows, 1)


def figures(mdp: MDP, policy: Policy, chosen: AnyObjective, **options: Any) -> dict[str, Any]:
    """A policy's bracket for one objective, and its mean."""
    judged = evaluate(mdp, policy, objective=chosen, **options)
    found = {"meaning": chosen.in_words(mdp.sense), "lower": judged.lower, "upper": judged.upper, "mean": judged.mean}
    return ({"target": chosen.level} if isinstance(chosen, Target) else {"alpha": chosen.alpha}) | found


def print_judged(results: list[dict[str, Any]]) -> None:
    digits = Digits.for_brackets([(result["lower"], result["upper"]) for result in results])
    digits = min(digits, Digits.for_values([result["upper"] for result in results], 7), key=lambda own: own.decimals)
    rows = [(f"the {r['meaning']}", digits.down(r["lower"]), digits.up(r["upper"])) for r in results]
    print_table(["", "lower", "upper"], rows, 1)
    print(f"\nits mean is {Digits.for_values([results[0]['mean']]).nearest(results[0]['mean'])}")
