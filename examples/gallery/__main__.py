"""`python -m examples.gallery [NAME ...]` redraws and refills the pages under docs/gallery."""

import argparse

from bridge_numerics.cli.init import GALLERY
from examples.gallery import pages

parser = argparse.ArgumentParser(prog="python -m examples.gallery", description=__doc__)
parser.add_argument("names", nargs="*", default=GALLERY, metavar="NAME")
parser.add_argument("--text", action="store_true", help="refill the files and equations alone")
args = parser.parse_args()
if unknown := set(args.names) - set(GALLERY):
    parser.error(f"no study is called {min(unknown)}. Choose from: {', '.join(GALLERY)}.")
failed = False
for name in args.names:
    if args.text:
        pages.fill(name)
        continue
    rows = pages.write(name)
    print(f"{name}\n{pages.table(rows)}\n", flush=True)
    failed |= not all(row.agrees for row in rows)
raise SystemExit("a value differs from its reference by more than is allowed." if failed else 0)
