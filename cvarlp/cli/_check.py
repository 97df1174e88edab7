"""cvarlp check."""

import argparse
from dataclasses import asdict

from cvarlp.checker._check import check
from cvarlp.cli._output import print_json, print_table
from cvarlp.solution._archive import read_archive
from cvarlp.solution._solution import from_archive, meaning_of
from cvarlp.support._digits import Digits


def run_check(args: argparse.Namespace) -> int:
    result = check(args.file, exact=args.exact, max_memory=args.max_memory, progress=True)
    if args.json:
        print_json(asdict(result))
    else:
        solution = from_archive(read_archive(args.file, args.max_memory))
        print(f"the {meaning_of(solution)}\n")
        brackets = {name: ends for name, ends in (("stored", result.stored), ("derived", result.derived)) if ends}
        digits = Digits.for_values([end for ends in brackets.values() for end in ends], 17)
        rows = [(name, digits.down(lower), digits.up(upper)) for name, (lower, upper) in brackets.items()]
        print_table(["", "lower", "upper"], rows, 1)
        print(f"\n{'passed' if result else 'FAILED'}: {result.message}")
    return 0 if result else 1
