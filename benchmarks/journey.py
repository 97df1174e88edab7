"""What a user does after the solve, on five textbook models at alpha 0.1.

    python benchmarks/journey.py [MODEL ...]
    python benchmarks/journey.py --evaluate [MODEL ...]

Times are in units of one solve, with its policy, plus two yardsticks of `everyday.py`. Any model of
`textbook_models.py` or `held_out.py` may be named. With --evaluate, the solved policy of every textbook and everyday
model is evaluated instead, within the default memory. The script exits 1 if a target is missed.
"""

import argparse
import tempfile
from pathlib import Path

import everyday
import held_out
import models
import textbook_models
from common import MIB, once, peak, require
from tabulate import tabulate

import cvarlp

ALPHA, OTHER_ALPHA = 0.1, 0.3
USUAL = "pricing", "admission", "sailing", "execution", "fishery"
TARGETS = {"mean": 0.5, "evaluate": 2, "save and check": 2, "frontier": 4, "maximize_mean": 6, "report": 6}


def vast():
    table, start = models.terrain_table(1000)
    return cvarlp.read(table, discount=0.95, start=start)


EVERYDAY = {name: make or vast for name, (make, *_) in everyday.CASES.items()}
MODELS = textbook_models.MODELS | held_out.MODELS | EVERYDAY


def journey(mdp, folder):
    """The seconds of the solve, and of each step after it."""
    solving, (solution, policy) = once(lambda: everyday.with_policy(mdp, ALPHA))
    seconds = {"mean": once(lambda: solution.mean)[0]}
    seconds["evaluate"] = once(lambda: cvarlp.evaluate(mdp, policy, OTHER_ALPHA))[0]
    seconds["save and check"], checked = once(lambda: solution.save(folder / "a.npz") or cvarlp.check(folder / "a.npz"))
    require(checked, f"the checker says that {checked.message}")
    seconds["frontier"], points = once(lambda: cvarlp.frontier(mdp, ALPHA))
    level, gaining = (points[0].cvar + points[-1].cvar) / 2, mdp.sense == "reward"
    constrained = cvarlp.maximize_mean if gaining else cvarlp.minimize_mean
    seconds["maximize_mean"], plan = once(lambda: constrained(mdp, ALPHA, level))
    require(len(points) == 1 or (plan.cvar >= level) == gaining or plan.cvar == level, f"{plan} misses {level}")
    seconds["report"] = once(lambda: cvarlp.report(solution, folder / "a.html"))[0]
    require("was not finished" not in (folder / "a.html").read_text(encoding="utf-8"), "the report was cut short")
    return solving, seconds


def journeys(names):
    with tempfile.TemporaryDirectory() as folder:
        for small in cvarlp.gallery.crater(), textbook_models.pricing(20, 8), textbook_models.sailing(5):
            journey(small, Path(folder))  # Compiles the kernels.
        yardstick, rows = everyday.yardstick(), []
        print(f"one yardstick is {yardstick:.3f} s")
        for name in names:
            solving, seconds = journey(MODELS[name](), Path(folder))
            unit = solving + 2 * yardstick
            missed = ", ".join(step for step, most in TARGETS.items() if seconds[step] > most * unit)
            rows.append([name, unit, *(seconds[step] / unit for step in TARGETS), missed])
    print(
        tabulate([*rows, ["target", None, *TARGETS.values(), ""]], ["", "unit, s", *TARGETS, "MISSED"], floatfmt=".2g")
    )
    return any(row[-1] for row in rows)


def evaluations(names):
    rows = []
    for name in names:
        solution, policy = everyday.with_policy(mdp := MODELS[name](), ALPHA)
        memory, (seconds, judged) = peak(lambda: once(lambda: cvarlp.evaluate(mdp, policy, ALPHA)))  # noqa: B023
        require(judged.lower <= solution.upper and solution.lower <= judged.upper, f"{judged} is outside {solution}")
        rows.append([name, seconds, memory // MIB, f"[{judged.lower:.7g}, {judged.upper:.7g}]"])
    print(tabulate(rows, ["", "seconds", "peak MiB", "bracket"], floatfmt=".3g"))
    return False


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="MODEL")
    parser.add_argument("--evaluate", action="store_true", help="only evaluate each model's solved policy")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in MODELS]:
        parser.error(f"no model is called {unknown[0]}; there are {', '.join(MODELS)}")
    everyday.warm_up()
    if options.evaluate:
        raise SystemExit(evaluations(options.names or [*textbook_models.MODELS, *EVERYDAY]))
    raise SystemExit(journeys(options.names or USUAL))
