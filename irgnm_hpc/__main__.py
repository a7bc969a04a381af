"""`python -m irgnm_hpc` is `irgnm-hpc`."""

import sys

from .cli import main

sys.exit(main())
