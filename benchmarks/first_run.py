"""What a newcomer waits for: the first calls on the crater, with an empty cache, in yardsticks.

    python benchmarks/first_run.py [--warmup]

With --warmup it also times `cvarlp warmup` from an empty cache, and the same calls after it. The script exits 1 if a
bar is missed.
"""

import json
import os
import subprocess
import sys
import tempfile

from common import Report, process, require
from everyday import yardstick

CALLS = """
import json, sys, time
from numba.core import event
import cvarlp

class Steps(event.Listener):
    '''Counts our functions as they are translated, by the pass that does it.'''
    counts = {"cvarlp_lowering": 0, "native_lowering": 0}
    def on_start(self, step):
        if (name := step.data["name"].split()[0]) in self.counts and step.data["module"].startswith("cvarlp"):
            self.counts[name] += 1
    def on_end(self, step):
        pass

crater, clock = cvarlp.gallery.crater(), [time.perf_counter()]
steps = Steps()
with event.install_listener("numba:run_pass", steps):
    solution = cvarlp.solve(crater, 0.05)
    clock.append(time.perf_counter())
    evaluation = cvarlp.evaluate(crater, solution.policy, 0.05)
    clock.append(time.perf_counter())
    cvarlp.report(solution, sys.argv[1])
    clock.append(time.perf_counter())
agreed = evaluation.lower <= solution.upper and solution.lower <= evaluation.upper
print(json.dumps([[b - a for a, b in zip(clock, clock[1:])], steps.counts, agreed]))
"""
MOST_FOR_SOLVE, MOST_FOR_ALL = 45, 100


def first_calls(cache):
    """The seconds of the solve, the evaluation and the report in a new process, and the functions that it compiled."""
    command = sys.executable, "-c", CALLS, os.path.join(cache, "report.html")
    output = subprocess.check_output(command, env=os.environ | {"NUMBA_CACHE_DIR": cache})
    seconds, counts, agreed = json.loads(output)
    if counts["native_lowering"]:
        raise SystemExit(f"{counts['native_lowering']} functions were left to Numba's own, slower compiler")
    require(agreed, "the evaluation and the solve")
    return seconds, counts["cvarlp_lowering"]


if __name__ == "__main__":
    report, unit = Report(), yardstick()
    with tempfile.TemporaryDirectory() as cache:
        seconds, _ = first_calls(cache)
    for name, taken, bar in zip(("solve", "evaluation", "report"), seconds, (MOST_FOR_SOLVE, None, None), strict=True):
        report.add(f"the first {name}", taken, unit, taken / unit, at_most=bar)
    report.add("all three", sum(seconds), unit, sum(seconds) / unit, at_most=MOST_FOR_ALL)
    if "--warmup" in sys.argv:
        with tempfile.TemporaryDirectory() as cache:
            taken, _ = process(sys.executable, "-m", "cvarlp", "warmup", NUMBA_CACHE_DIR=cache)
            seconds, compiled = first_calls(cache)
        report.add("cvarlp warmup", taken, unit, taken / unit)
        report.add("all three after it", sum(seconds), unit, sum(seconds) / unit)
        if compiled:
            raise SystemExit(f"{compiled} functions were compiled after the warm-up")
    report.finish()
