# The simulation study.
