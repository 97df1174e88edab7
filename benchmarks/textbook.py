"""Textbook models from many trades, in the yardsticks of `everyday.py`.

    python benchmarks/textbook.py [--no-check] [MODEL ...]
    python benchmarks/textbook.py --held-out [--no-check] [MODEL ...]

Each solve is at alpha 0.05 and the default tolerance, with its policy, within 1 GiB. The early gap is the widest of
three alphas after 8 yardsticks, over the larger of the answer's size and its distance from the best mean.
The held-out models have no reference brackets. The script exits 1 if a target is missed.
"""

import argparse
import math
import statistics

import held_out
import textbook_models
from common import MIB, require
from everyday import checking, run, so_far, warm_up, yardstick
from tabulate import tabulate

import cvarlp

# Brackets at alpha 0.05. Any valid one overlaps them.
REFERENCE = {
    "battery": (223.7178281870514, 223.73431237102284),
    "reservoir": (924.3002441740902, 924.3920945449609),
    "seats": (18995.146298994518, 18996.56363357615),
    "pricing": (6993.086521544609, 6993.631079937112),
    "bus": (-1742.6718197882956, -1742.4318643938213),
    "plant": (-140.3671570621097, -140.35320402726165),
    "perishable": (-1683.96030634, -1683.22938582),
    "transplant": (60.46852949, 60.47106315),
    "option": (4.9999999997919495, 5.000000025581371),
    "execution": (-97.49161727951366, -97.4851657134774),
    "fishery": (392.6647190207297, 392.7029197426079),
    "household": (-6.96781951, -6.96731204),
    "admission": (7518.574674295021, 7519.1158957647185),
    "dividends": (18.999999996172043, 19.00000008513767),
    "sailing": (-114.24583277154802, -114.24492888235474),
    "trial": (2.0362319503614517, 2.0362319541815177),
    "forest": (-26.17199712990732, -26.17084212001763),
    "gambler": (48.60368940487059, 48.603689779527954),
}
MEMORY = 2**30
TYPICAL, FLOOR, SLOWEST = 2.5, 0.5, 30  # In yardsticks. No model counts as less than FLOOR in the geometric mean.
EARLY, EARLY_GAP, EARLY_ALPHAS = 8, 0.01, (0.01, 0.05, 0.3)


def relative_gap(solution, best_mean):
    """The gap over the least scale that an answer in the bracket can have, so that a wide one gains nothing."""
    if solution is None:
        return math.inf
    answer = min(max(best_mean / 2, solution.lower), solution.upper)
    scale = max(abs(answer), abs(answer - best_mean))
    return solution.gap and (solution.gap / scale if scale else math.inf)


def early_gap(mdp, seconds):
    neutral = cvarlp.solve(mdp, 1)
    solutions = (so_far(mdp, alpha, time_limit=seconds, max_memory=MEMORY) for alpha in EARLY_ALPHAS)
    return max(relative_gap(solution, (neutral.lower + neutral.upper) / 2) for solution in solutions)


def measured(name, mdp, reference, unit, check):
    """One row of the table. A solve that stops short counts as taking for ever."""
    try:
        seconds, memory, solution = run(mdp, max_memory=MEMORY)
    except cvarlp.SolveError as error:
        print(f"{name}: {error}")
        seconds, memory, solution = math.inf, None, error.solution
    if solution and reference:
        overlap = solution.lower <= reference[1] and reference[0] <= solution.upper
        require(overlap, f"{name} is in {solution}, which does not overlap {reference}")
    checked = checking(solution) / seconds if check and seconds < math.inf else None
    early = early_gap(mdp, EARLY * unit)
    misses = {"time": seconds > SLOWEST * unit, "early": early >= EARLY_GAP}
    bracket, missed = solution and f"[{solution.lower:.7g}, {solution.upper:.7g}]", " ".join(filter(misses.get, misses))
    return [name, seconds, seconds / unit, memory and memory // MIB, early, checked, bracket, missed]


def textbook(makes, references, check):
    unit = yardstick()
    print(f"one yardstick is {unit:.3f} s")
    rows = [measured(name, make(), references.get(name), unit, check) for name, make in makes.items()]
    headers = "", "seconds", "yardsticks", "peak MiB", f"gap after {EARLY}", "check / solve", "bracket", "MISSED"
    print(tabulate(rows, headers, floatfmt=".3g"))
    typical = statistics.geometric_mean(max(row[2], FLOOR) for row in rows)
    print(f"\nthe geometric mean is {typical:.3g} yardsticks" + ": MISSED" * (typical > TYPICAL))
    print(f"the targets: a mean of at most {TYPICAL}, none over {SLOWEST}, and early gaps under {EARLY_GAP}")
    return typical > TYPICAL or any(row[-1] for row in rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="MODEL", help="all of them by default")
    parser.add_argument("--held-out", action="store_true", help="take the models of held_out.py")
    parser.add_argument("--no-check", action="store_true", help="do not time the checker")
    options = parser.parse_args()
    known, references = (held_out.MODELS, {}) if options.held_out else (textbook_models.MODELS, REFERENCE)
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"no model is called {unknown[0]}; there are {', '.join(known)}")
    warm_up()
    raise SystemExit(textbook({name: known[name] for name in options.names or known}, references, not options.no_check))
