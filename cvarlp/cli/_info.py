"""cvarlp info."""

import argparse
from typing import Any

from cvarlp.cli._model import open_model
from cvarlp.cli._output import print_json
from cvarlp.explanation._names import Names
from cvarlp.model._counts import FEW, NEVER_LISTED
from cvarlp.model._summary import summary
from cvarlp.readers.prism._contents import Incomplete
from cvarlp.support._arguments import printable, show, show_some


def run_info(args: argparse.Namespace) -> int:
    assumed: set[str] = set()
    try:
        mdp, contents = open_model(args, assumed)
        facts = summary(mdp) | dict.fromkeys(assumed | ({"unreachable"} if "start" in assumed else set()))
    except Incomplete as error:
        facts, contents = {"not_built": error.problem}, error.contents
    if contents is not None:
        facts["labels"], facts["reward_structures"] = list(contents.labels), list(contents.rewards)
        facts["undefined_constants"] = list(contents.constants)
    if args.json:
        print_json(facts)
    else:
        if "few_observations" in facts:
            facts = _with_evidence(facts, Names.of(mdp))
        names = [name.replace("reward_range", f"{facts.get('sense')}_range").replace("_", " ") for name in facts]
        for name, (key, value) in zip(names, facts.items(), strict=True):
            print(f"{name:<{max(map(len, names)) + 2}}{printable(_fact(key, value))}")
    return 0


def _with_evidence(facts: dict[str, Any], names: Names) -> dict[str, Any]:
    """The facts of a model of counts, with the pairs that have few observations put into words."""
    few = facts["few_observations"]
    shown = "; ".join(f"{names.pair(*pair[:3])} ({pair.observations:g})" for pair in few[:8])
    more = f"; ... ({len(few):,} in all)" if len(few) > 8 else ""
    text = f"under {FEW}: {shown}{more}" if few else f"none under {FEW}"
    return facts | {"few_observations": text, "notes": [*facts["notes"], NEVER_LISTED]}


def _fact(name: str, value: Any) -> Any:
    """One entry of the summary as it is printed."""
    if value is None:
        return "needs a start" if name == "unreachable" else "none given"
    if name == "reward_range":
        return "{:g} to {:g}".format(*value)
    if not isinstance(value, list) or not value:
        return "none" if value == [] else value
    if name == "notes":
        return "; ".join(value)
    if name in ("start", "terminal_value"):
        certain = name == "start" and len(value) == 1
        shown = ", ".join(show(state) + ("" if certain else f" ({number:.4g})") for state, number in value[:8])
        return shown + (f", ... ({len(value):,} in all)" if len(value) > 8 else "")
    return show_some(value, len(value) if name in ("labels", "reward_structures", "undefined_constants") else 8)
