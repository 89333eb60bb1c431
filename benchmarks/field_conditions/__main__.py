"""Prints the tables of docs/field-conditions.md."""

import argparse
import sys

from benchmarks.field_conditions import cases
from benchmarks.field_conditions.measurement import EMPTY_PER_TARGET_FRAME, measure, time_ratios

COLUMNS = {
    "detected": ("Detected", "{:.1%}"),
    "reliable": ("H1r", "{:.1%}"),
    "found": ("Found", "{:.1%}"),
    "ghosts": ("Ghosts a frame", "{:.3f}"),
    "error_m": ("Error, m", "{:.1f}"),
    "error_over_cost": ("Error² ÷ C_o", "{:.2f}"),
    "outside": ("Outside", "{:.1%}"),
    "wrong": ("Wrong", "{:.1%}"),
    "wrong_unwarned": ("Wrong, unwarned", "{:.1%}"),
    "warned": ("Warned", "{:.1%}"),
    "told_of_more": ("`multiple_targets`", "{:.1%}"),
    "false_alarms": ("False alarms", "{:.1%}"),
    "unwarned_false_alarms": ("False alarms, unwarned", "{:.1%}"),
}
TABLES = {
    "stated": (
        cases.STATED,
        "detected reliable error_m error_over_cost outside warned false_alarms unwarned_false_alarms",
    ),
    "unstated": (cases.UNSTATED, "reliable wrong wrong_unwarned warned false_alarms unwarned_false_alarms"),
    "several": (cases.SEVERAL, "found ghosts error_m error_over_cost told_of_more warned"),
}


def cell(name, figures):
    return "" if figures.get(name) is None else COLUMNS[name][1].format(figures[name])


def verdict(case, figures):
    missed = [
        f"{COLUMNS[name][0]} {cell(name, figures)}"
        for name, (least, most) in case.limits.items()
        if figures[name] is None or not least <= figures[name] <= most
    ]
    return f"MISSED: {'; '.join(missed)}" if missed else "met" * bool(case.limits)


def print_times(row):
    print("\n| Time over a plain frame's | No target | One target | Target |\n|---|---|---|---|")
    met = True
    for case in (case for case in cases.TIMED if row in case.name):
        ratios = time_ratios(case)
        quick = max(ratios) <= cases.MOST_TIME
        print(
            f"| {case.name} | {ratios[0]:.1f} | {ratios[1]:.1f} | {'met' if quick else 'MISSED'} |",
            flush=True,
        )
        met &= quick
    return met


def main():
    parser = argparse.ArgumentParser("python -m benchmarks.field_conditions", description=__doc__)
    parser.add_argument("--frames", type=int, default=60, help="frames with targets, for each row")
    parser.add_argument("--table", choices=[*TABLES, "time"], action="append", help="print only these tables")
    parser.add_argument("--row", default="", help="print only the rows whose names contain this")
    options = parser.parse_args()
    print(f"{options.frames} frames a row, and {EMPTY_PER_TARGET_FRAME * options.frames} for false alarms")
    met = True
    for table in options.table or [*TABLES, "time"]:
        if table == "time":
            met &= print_times(options.row)
            continue
        rows, names = TABLES[table][0], TABLES[table][1].split()
        print(f"\n| {table.capitalize()} | {' | '.join(COLUMNS[name][0] for name in names)} | Target |")
        print("|---" * (len(names) + 2) + "|")
        for case in (case for case in rows if options.row in case.name):
            figures = measure(case, options.frames)
            cells = [case.name, *(cell(name, figures) for name in names), verdict(case, figures)]
            print(f"| {' | '.join(cells)} |", flush=True)
            met &= "MISSED" not in cells[-1]
    return 0 if met else "Some targets were missed. A figure near its limit may need more --frames."


if __name__ == "__main__":
    sys.exit(main())
