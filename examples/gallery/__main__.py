"""`python -m examples.gallery [NAME ...]` redraws and refills the pages under docs/gallery."""

import sys

from bridge_numerics.cli.init import GALLERY
from examples.gallery import pages

names = sys.argv[1:] or GALLERY
if unknown := set(names) - set(GALLERY):
    raise SystemExit(f"no study is called {min(unknown)}. Choose from: {', '.join(GALLERY)}.")
failed = False
for name in names:
    rows = pages.write(name)
    print(f"{name}\n{pages.table(rows)}\n", flush=True)
    failed |= not all(row.agrees for row in rows)
raise SystemExit("a value differs from its reference by more than is allowed." if failed else 0)
