import sys

from glmmcore.cli import main

sys.exit(main())
