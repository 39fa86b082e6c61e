# Grid Engine (SGE, UGE, OGS). Give your site's options for qsub in the environment:
#     export GLMMCORE_QSUB="-P mylab -q short.q"
__use_yte__: true # values that start with ? are Python, so that the helper runs in Snakemake's environment
__definitions__: [import shlex, import sys]
executor: cluster-generic
cluster-generic-submit-cmd: ?shlex.quote(sys.executable) + " -m glmmcore.cluster submit sge"
cluster-generic-status-cmd: ?shlex.quote(sys.executable) + " -m glmmcore.cluster status sge"
cluster-generic-cancel-cmd: qdel
jobs: 100
retries: 2 # each with more memory
latency-wait: 60
local-cores: 1 # this is a login node
max-status-checks-per-second: 2
