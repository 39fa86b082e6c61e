# SLURM. Give your site's account and partition on the command line:
#     --default-resources slurm_account=mylab slurm_partition=short
executor: slurm
jobs: 100
retries: 2 # each with more memory
latency-wait: 60
local-cores: 1 # this is a login node
slurm-init-seconds-before-status-checks: 10 # most steps take less than the default 40
