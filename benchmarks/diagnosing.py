"""How many seeded bugs `verify` names. From the top folder: python -m benchmarks.diagnosing"""

from collections import Counter

import bridge_numerics as bn
from tests.verification.bugs import FILES, KNOWN, UNKNOWN, outcome, saved


def main() -> None:
    """Print each case that is not named, and then the counts for each kind of file."""
    for file in FILES:
        tally = Counter[str]()
        for solver, bug in [*KNOWN, *UNKNOWN]:
            expected, result = KNOWN.get((solver, bug)), bn.verify(*saved(solver, bug, file))
            found = outcome(result.diagnosis, expected)
            tally[f"{'known' if expected else 'unknown'}, {result.verdict}, {found}"] += 1
            if found != "right":
                print(f"{solver.__name__}, {bug}: {result.verdict}, {result.diagnosis}")
        print(f"{file}: {dict(tally)}")


if __name__ == "__main__":
    main()
