"""Check every claim, then run the experiments, to which any arguments go. Exits 1 if a script fails."""

import runpy
from pathlib import Path

SCRIPTS = "trajectory collapse contraction boundedness roundings guarantee stopping resolution experiments"

failed = []
for name in SCRIPTS.split():
    try:
        runpy.run_path(str(Path(__file__).with_name(f"{name}.py")), run_name="__main__")
    except SystemExit as ended:
        failed += [name] * bool(ended.code)
raise SystemExit(f"failed: {', '.join(failed)}" if failed else 0)
