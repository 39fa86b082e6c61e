# Snakemake reads this on every run, so that a killed run needs no more than the same command again.
__use_yte__: true # values that start with ? are Python
__definitions__:
  - from glmmcore.runner.caches import ensure_cache
  - from glmmcore.runner.guards import has_locks
  - ensure_cache() # Snakemake needs its cache before it reads the Snakefile
rerun-incomplete: true
force-use-threads: true # the short rules that have `run` then start no process
nolock: ?has_locks() # the Snakefile then takes a lock of its own, which ends with the process
