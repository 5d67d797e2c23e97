"""Whether small random drains and repairs succeed wherever CP-SAT finds a way.

python -m tests.benchmarks.drains 300
"""

import sys

from tests.planner.reference import compare

if __name__ == "__main__":
    cases = int(sys.argv[1])
    for operation, first in (("drain", 0), ("repair", cases)):
        tally = compare(range(first, first + cases), operation)
        print(
            f"{cases} {operation}s: CP-SAT solves {tally[True, True] + tally[True, False]},",
            f"of which chainfit misses {tally[True, False]};",
            f"chainfit finds {tally[False, True]} more",
        )
