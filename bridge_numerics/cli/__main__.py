"""`python -m bridge_numerics.cli` is the same as `hbridge`."""

from bridge_numerics.cli import main

raise SystemExit(main())
