"""One module for each subcommand of `glmmcore`, with a function of the same name, and what those need."""
