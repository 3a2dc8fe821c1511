"""Measure the default mixed fit, and `laplace`, against exact maximum likelihood on 312 designs.

    python benchmarks/default_accuracy [NUMBER ...] [--structure S] [--family F] [--max-rows N]
        [--processes 2] [--out FILE] [--oracle [--again] | --validate]

The target is that 95% of default fits lie within 0.25 standard errors of the exact estimate, and
that every one beyond 0.5, or on a sample without a finite estimate, warns. The exit status is 1 if
the selected designs miss it, or one of them has no exact result.

`designs.py` describes the samples and `oracle.py` the distance. The exact results are stored in
`exact.csv`: --oracle adds those that are missing or whose sample has changed, and --validate checks
the oracle's methods against each other and against `agq`.
"""

import argparse
import sys
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import oracle
import pandas as pd
from compare import compare
from designs import DESIGNS, FAMILIES, STRUCTURES, Design
from report import print_report
from threadpoolctl import threadpool_limits
from validation import validate


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("numbers", nargs="*", type=int, metavar="NUMBER")
    parser.add_argument("--structure", nargs="+", choices=STRUCTURES, default=STRUCTURES)
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--max-rows", type=int, default=sys.maxsize)
    parser.add_argument("--processes", type=int, default=1)
    out = Path(tempfile.gettempdir(), "default_accuracy.csv")
    parser.add_argument("--out", type=Path, default=out, help="a row for each design")
    task = parser.add_mutually_exclusive_group()
    task.add_argument("--oracle", action="store_true", help="compute exact results")
    task.add_argument("--validate", action="store_true", help="check the oracle")
    parser.add_argument("--again", action="store_true", help="with --oracle, stored ones too")
    return parser.parse_args()


def comparisons(
    designs: list[Design], results: list[oracle.Exact], processes: int
) -> Iterator[dict[str, Any]]:
    if processes == 1:
        yield from map(compare, designs, results)
        return
    with ProcessPoolExecutor(processes, initializer=threadpool_limits, initargs=(1,)) as pool:
        yield from pool.map(compare, designs, results)


def main() -> bool:
    arguments = parse_arguments()
    threadpool_limits(1)
    if arguments.validate:
        return validate()
    selected = [
        design
        for design in DESIGNS
        if (not arguments.numbers or design.number in arguments.numbers)
        and design.structure in arguments.structure
        and design.family in arguments.family
        and design.rows <= arguments.max_rows
    ]
    if arguments.oracle:
        oracle.extend(selected, arguments.again)
        return True
    stored = oracle.load()
    designs = [design for design in selected if design.number in stored]
    if not designs:
        sys.exit("No design with an exact result is selected.")
    rows = []
    for row in comparisons(designs, [stored[d.number] for d in designs], arguments.processes):
        rows.append(row)
        pd.DataFrame(rows).to_csv(arguments.out, index=False, float_format="%.8g")
    is_met = print_report(pd.DataFrame(rows))
    if len(designs) < len(selected):
        print(f"\n{len(selected) - len(designs)} designs have no exact result. Run with --oracle.")
    print(f"\nEach design's row is in {arguments.out}.")
    return is_met and len(designs) == len(selected)


if __name__ == "__main__":
    sys.exit(not main())
