#!/usr/bin/env bash
# A one-node SLURM that keeps its files in the folder $1. Run it in new network, mount and process
# namespaces: it then touches nothing on the machine, and all of it ends when this script does.
set -euo pipefail
folder=$1
host=$(hostname -s)

ip link set lo up
ip address add 127.0.0.2/8 dev lo # with 127.0.0.1 alone, getaddrinfo takes IPv4 for unconfigured
mount -t tmpfs tmpfs /run
mkdir -p /run/munge "$folder"/{etc,state,spool}

cat >"$folder/etc/slurm.conf" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
SlurmUser=root
StateSaveLocation=$folder/state
SlurmdSpoolDir=$folder/spool
SlurmctldLogFile=$folder/slurmctld.log
SlurmdLogFile=$folder/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
MinJobAge=3600
NodeName=$host NodeAddr=127.0.0.1 CPUs=8 RealMemory=16000
PartitionName=usual Nodes=ALL Default=YES
PartitionName=chosen Nodes=ALL
CONF
mount --bind "$folder/etc" /etc/slurm # the executor drops SLURM_CONF inside jobs

mungekey --create --keyfile=/run/munge/key
munged --force --key-file=/run/munge/key --log-file=/run/munge/log --seed-file=/run/munge/seed
slurmctld
slurmd
for _ in {1..60}; do
    if [[ $(sinfo --noheader --partition=usual --format=%T) == idle ]]; then
        echo ready
        read -r _ || true # until the test closes our input
        exit 0
    fi
    sleep 1
done
tail "$folder"/*.log >&2
exit 1
