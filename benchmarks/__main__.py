"""Runs the benchmarks, each module in a process of its own, and prints every row beside its baseline."""

import importlib
import os
import subprocess
import sys

import psutil

MODULES = (
    "radar",
    "radar_growth",
    "radar_targets",
    "motion",
    "changepoint",
    "http",
    "http_isolation",
    "calibration",
)
_MISSED = 3


def duration(seconds):
    value, unit = next(
        (seconds / size, unit)
        for size, unit in ((1, "s"), (1e-3, "ms"), (1e-6, "µs"))
        if seconds >= size or unit == "µs"
    )
    return f"{float(f'{value:.3g}'):g} {unit}"


def line(row):
    targets = [f"{row.min_speedup:.3g}×"] if row.min_speedup else []
    targets += [f"under {duration(row.max_seconds)}"] if row.max_seconds else []
    cells = (
        row.work,
        duration(row.seconds),
        f"{row.baseline}: {duration(row.baseline_seconds)}" if row.baseline_seconds else "",
        f"{float(f'{row.speedup:.3g}'):,g}×" if row.speedup else "",
        f"{', '.join(targets)}: {'met' if row.met else 'MISSED'}" if targets else "",
        row.note,
    )
    return f"| {' | '.join(cells)} |"


def run(name):
    print("\n| Work | Time | Baseline | Baseline ÷ time | Target | Note |\n|---|---|---|---|---|---|")
    met, before = True, psutil.cpu_times()
    for row in importlib.import_module(f"benchmarks.{name}").rows():
        print(line(row), flush=True)
        met &= row.met
    after = psutil.cpu_times()
    if (stolen := getattr(after, "steal", 0) - getattr(before, "steal", 0)) > 0:
        busy = after.user + after.nice + after.system - before.user - before.nice - before.system
        print(f"\nThe hypervisor withheld {stolen / (stolen + busy):.0%} of the CPU time asked for.")
    return 0 if met else _MISSED


def main(names):
    if unknown := set(names) - set(MODULES):
        return f"No benchmark is named {', '.join(unknown)}. Choose from {', '.join(MODULES)}."
    if len(names) == 1:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        return run(names[0])
    return max(abs(subprocess.call([sys.executable, "-m", "benchmarks", name])) for name in names or MODULES)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
