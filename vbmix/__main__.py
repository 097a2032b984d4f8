"""`python -m vbmix`."""

from vbmix.cli import main

raise SystemExit(main())
