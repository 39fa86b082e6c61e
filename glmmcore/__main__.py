"""`python -m glmmcore`, which is the same as the command `glmmcore`."""

import sys

from glmmcore.cli import main

sys.exit(main())
