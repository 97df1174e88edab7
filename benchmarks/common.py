"""Models, timing and reporting that the benchmarks share."""

import ctypes
import gc
import os
import re
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
from tabulate import tabulate

import cvarlp

ALPHA = 0.05
MIB = 2**20
STARTS = {"cliff": 37, "machine": 1, "ruin": 5, "riverswim": 9, "inventory1": 10, "population": 44, "inventory2": 20}


def gridworld(height, width):
    """8% craters, from the bottom left to the top right, at discount 0.95."""
    cells = np.full(height * width, ".")
    start, goal = (height - 1) * width, width - 1
    free = np.setdiff1d(np.arange(cells.size), [start, goal])
    cells[np.random.default_rng(0).choice(free, round(0.08 * cells.size), replace=False)] = "C"
    cells[[start, goal]] = "S", "G"
    return cvarlp.gallery.gridworld("\n".join(map("".join, cells.reshape(height, width))), discount=0.95)


def model(name):
    """A model by name, or None if it is a public one and CVARLP_MODELS is not set."""
    if name == "crater":
        return cvarlp.gallery.crater()
    if name not in STARTS:
        return gridworld(*map(int, name.split("x")))
    if "CVARLP_MODELS" not in os.environ:
        print(f"{name}: skipped, since CVARLP_MODELS does not name the folder of public models")
        return None
    return cvarlp.read(Path(os.environ["CVARLP_MODELS"]) / f"{name}.csv", discount=0.9, start=STARTS[name])


def once(work):
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def median(work, seconds=2.0):
    """The median time of 3 to 21 runs, or of one if it takes over 10 s; and the last result."""
    times = []
    while not times or (times[0] < 10 and len(times) < 21 and (len(times) < 3 or sum(times) < seconds)):
        elapsed, result = once(work)
        times.append(elapsed)
    return statistics.median(times), result


def in_turn(*works, rounds=11):
    """Median times, taking turns, so that a busy spell on the machine falls on all alike."""
    times = [[once(work)[0] for work in works] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def peak(work):
    """The bytes that `work` adds to the process at its height, and its result. This needs Linux with glibc."""

    def status(field):
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # Resets the high-water mark.
    before, result = status("VmRSS"), work()
    return status("VmHWM") - before, result


def measure(work):
    """The median time, the peak memory and the result."""
    memory, (seconds, result) = peak(lambda: once(work))
    return seconds if seconds > 10 else median(work)[0], memory, result


def process(*command, **environment):
    """The time that a whole process takes, and what it said on standard error."""
    options = {"env": os.environ | environment, "capture_output": True, "text": True, "check": True}
    seconds, done = once(lambda: subprocess.run(command, **options))
    return seconds, done.stderr


def require(agreed, what):
    if not agreed:
        raise SystemExit(f"the answers disagree: {what}")


class Report:
    """Ratios against their bars."""

    def __init__(self):
        self.rows = []

    def add(self, name, ours, theirs, ratio, *, at_least=None, at_most=None):
        met = (at_least is None or ratio >= at_least) and (at_most is None or ratio <= at_most)
        bar = f">= {at_least:,g}" if at_least else f"<= {at_most:,g}" if at_most else ""
        ours, theirs = (value if isinstance(value, str) else f"{value:.3g} s" for value in (ours, theirs))
        self.rows.append(
            [name, ours, theirs, f"{ratio:,.0f}" if ratio >= 100 else f"{ratio:.3g}", bar, "" if met else "MISSED"]
        )

    def finish(self):
        print("\n" + tabulate(self.rows, ["", "cvarlp", "against", "ratio", "bar", ""], disable_numparse=True))
        raise SystemExit(any(row[-1] for row in self.rows))
