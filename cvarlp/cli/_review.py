"""What --compare and --draws add to a plan: another plan's figures, and the doubt about the chances."""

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

Aim = CVaR | Target | VaR
_SHOWN = 5


def load_policy(path: str, mdp: MDP, args: argparse.Namespace) -> Policy:
    """The policy in a table or in a saved solution."""
    if Path(path).suffix.lower() == ".npz":
        plan_for(mdp, policy := load(path, max_memory=args.max_memory * _arguments.GIB).policy)
        return policy
    return read_policy(path, mdp, encoding=args.encoding)


def aims_of(args: argparse.Namespace) -> list[Aim]:
    """What plans are judged by. Where the mean has a weight or a limit, it is shown beside the plain CVaR."""
    return [chosen] if (chosen := chosen_objective(args)) else [*objectives(args.alpha, 0.0)]


def limits_of(args: argparse.Namespace) -> dict[str, Any]:
    return {"threads": args.threads, "max_memory": args.max_memory * _arguments.GIB, "progress": True}


def rival_of(args: argparse.Namespace, mdp: MDP) -> Policy | None:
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
    """The figures that go under a plan's bracket.

    Those are the `compared` plan's by objective and its `own` alike, the `doubt`, and the `thin` pairs.
    """

    mdp: MDP
    name: str
    compared: list[dict[str, Any]]
    own: list[dict[str, Any]]
    doubt: Uncertainty | None
    thin: list[Pair] | None

    @staticmethod
    def of(
        args: argparse.Namespace, mdp: MDP, policy: Policy, rival: Policy | None, aims: list[Aim], until: float
    ) -> "Review":
        """The draws are for the first of the `aims`. The work ends by `until`, on the clock of `time.perf_counter`."""

        def limits() -> dict[str, Any]:
            return limits_of(args) | {
                "time_limit": max(until - time.perf_counter(), 1e-3) if until < math.inf else None
            }

        try:
            compared = [] if rival is None else [figures(mdp, rival, aim, **limits()) for aim in aims]
        except ModelError as error:
            raise ModelError(f"{printable(args.compare)}: {error}") from None
        own = [] if rival is None else [figures(mdp, policy, aim, **limits()) for aim in aims]
        doubt = thin = None
        if args.draws is not None:
            options = {"baseline": rival, "draws": args.draws, "seed": args.seed}
            doubt = uncertainty(mdp, policy, objective=aims[0], **options, **limits())
        if counts_of(mdp) is not None:
            thin = [pair for pair, _ in relied_on(listing_for(mdp, policy, True))]
        return Review(mdp, printable(args.compare), compared, own, doubt, thin)

    def for_json(self) -> dict[str, Any]:
        found: dict[str, Any] = {"compared": self.compared, "judged": self.own} if self.compared else {}
        if self.thin is not None:
            found["few_observations"] = self.thin
        if (doubt := self.doubt) is not None:
            drivers = [driver._asdict() for driver in doubt.drivers]
            gains = None if doubt.gains is None else doubt.gains.tolist()
            found["draws"] = {"values": doubt.values.tolist(), "interval": doubt.interval(), "gains": gains}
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
        if self.doubt is not None:
            self._print_doubt(self.doubt, names)

    def _print_doubt(self, doubt: Uncertainty, names: Names) -> None:
        def span(values: Any) -> str:
            return " to ".join(map(Digits.for_values(doubt.interval(), 4).nearest, middle(values, 0.9)))

        print(f"\nsampled, in {len(doubt.values):,} draws of the chances:")
        print(f"  the {doubt.objective.in_words(self.mdp.sense)} is {span(doubt.values)} in 90% of them")
        if doubt.gains is not None:
            better, worse = (doubt.gains > 0).sum(), (doubt.gains < 0).sum()
            print(f"  the plan beats {self.name} in {better:,} of them, and is beaten in {worse:,}")
            print(f"  its gain is {span(doubt.gains)} in 90% of them")
        if rows := driver_rows(doubt, names, _SHOWN):
            print("\nthe estimates that matter most:\n")
            print_table(["choice", "observations", "share of the spread"], rows, 1)


def figures(mdp: MDP, policy: Policy, aim: Aim, **options: Any) -> dict[str, Any]:
    """A policy's bracket for one objective, and its mean."""
    judged = evaluate(mdp, policy, objective=aim, **options)
    found = {"meaning": aim.in_words(mdp.sense), "lower": judged.lower, "upper": judged.upper, "mean": judged.mean}
    return ({"target": aim.level} if isinstance(aim, Target) else {"alpha": aim.alpha}) | found


def print_judged(results: list[dict[str, Any]]) -> None:
    digits = Digits.for_brackets([(result["lower"], result["upper"]) for result in results])
    digits = min(digits, Digits.for_values([result["upper"] for result in results], 7), key=lambda own: own.decimals)
    rows = [(f"the {r['meaning']}", digits.down(r["lower"]), digits.up(r["upper"])) for r in results]
    print_table(["", "lower", "upper"], rows, 1)
    print(f"\nits mean is {Digits.for_values([results[0]['mean']]).nearest(results[0]['mean'])}")
