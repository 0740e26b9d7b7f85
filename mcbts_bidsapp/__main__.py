"""`python -m mcbts_bidsapp`, the same as `mcbts`."""

from .cli.main import main

raise SystemExit(main())
