"""A fleet of eight buses over 24 months through `cvarlp verify`, in yardsticks.

    python benchmarks/fleet.py

The script exits 1 if a check fails, or if the time or the memory is past its bar.
"""

import runpy
import tempfile
from pathlib import Path

from common import MIB, Report, once, peak, require
from everyday import yardstick

import cvarlp
from cvarlp.cli._main import main

MOST_YARDSTICKS, MOST_GIB = 200, 4
fleet = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "fleet.py"))["fleet"]


def verify(mdp):
    with tempfile.TemporaryDirectory() as folder:
        cvarlp.write(mdp, path := Path(folder) / "fleet.csv")
        require(main(["verify", str(path)]) == 0, "the solvers on the fleet")


if __name__ == "__main__":
    verify(fleet(buses=4, months=2))  # Compiles.
    unit, report = yardstick(), Report()
    memory, (seconds, _) = peak(lambda: once(lambda: verify(fleet(buses=8, months=24))))
    report.add("verify, in yardsticks", seconds, unit, seconds / unit, at_most=MOST_YARDSTICKS)
    report.add("  memory, in GiB", f"{memory / MIB:,.0f} MiB", "", memory / MIB / 1024, at_most=MOST_GIB)
    report.finish()
