"""Measures fe_resum against its peers, then redraws the tables and plots in docs/.

Leave the machine idle. The time/ cases take about half an hour, once their references are cached
and their settings are stored. Two processes may measure different cases at once.
"""

import argparse
import traceback
from fnmatch import fnmatch
from functools import partial

from benchmarks import choice, costs, odes, plots, report, results, scale, work_precision
from benchmarks.cases import CASES
from benchmarks.methods import METHODS

parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
parser.add_argument("patterns", nargs="*", default=["*"], help="such as time/heat or 'scale/*'")
parser.add_argument("--list", action="store_true", help="only list what the patterns choose")
parser.add_argument("--report", action="store_true", help="only redraw, from the stored results")
parser.add_argument("--methods", nargs="+", choices=METHODS, help="of the time/ cases")
parser.add_argument("--patience", type=float, default=1.0, help="multiplies the longest caps")
options = parser.parse_args()

sweep = partial(work_precision.measure, chosen=options.methods, patience=options.patience)
parts = {
    "scale": (scale.measure, scale.CASES),
    "time": (sweep, CASES),
    "choice": (choice.measure, CASES),
    "odes": (odes.measure, odes.CASES),
    "shares": (costs.measure_shares, costs.SHARE_CASES),
    "orders": (costs.measure_orders, costs.ORDER_CASES),
    "compilation": (costs.measure_compilation, costs.ORDER_CASES),
}
jobs = {f"{part}/{c}": partial(run, c) for part, (run, cases) in parts.items() for c in cases}
chosen = {}
for pattern in options.patterns:
    matches = {name: job for name, job in jobs.items() if fnmatch(name, pattern)}
    if not matches:
        parser.error(f"Nothing matches {pattern!r}. See --list.")
    chosen |= matches

if options.list:
    print(*chosen, sep="\n")
    raise SystemExit
failed = []
if not options.report:
    results.store_machine()
    for name, job in chosen.items():
        print(f"== {name}", flush=True)
        try:
            job()
        except Exception:  # the other cases are still worth their time
            traceback.print_exc()
            failed.append(name)
with results.alone():
    report.write()
    plots.draw()
if failed:
    raise SystemExit(f"Failed: {', '.join(failed)}")
