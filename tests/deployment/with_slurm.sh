#!/usr/bin/env bash
# Run a command beside a one-node SLURM on loopback. Needs root on Debian.
set -euo pipefail
command -v slurmctld >/dev/null || { apt-get update -qq; apt-get install -y -qq slurmctld slurmd slurm-client munge; }
state=$(mktemp -d)
chmod 755 "$state"
export SLURM_CONF=$state/slurm.conf
cat >"$SLURM_CONF" <<END
ClusterName=test
SlurmctldHost=$(hostname -s)(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
AuthInfo=socket=$state/munge.socket
StateSaveLocation=$state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0,sched_interval=1
ReturnToService=2
NodeName=node NodeHostname=$(hostname -s) NodeAddr=127.0.0.1 CPUs=2 RealMemory=16000
PartitionName=main Nodes=node Default=YES State=UP
END
stop() {
    # A job that a failed test has left would outlive the daemons.
    scancel --partition main || true
    for _ in $(seq 40); do [[ $(squeue -h) ]] || break; sleep 1; done
    kill $(jobs -p)
    wait
    rm -rf "$state"
}
trap stop EXIT
(umask 077; head -c 128 /dev/urandom >"$state/munge.key")
munged -F --key-file "$state/munge.key" --socket "$state/munge.socket" --pid-file "$state/munge.pid" \
    --seed-file "$state/munge.seed" 2>"$state/munge.log" &
sleep 1
slurmctld -D 2>"$state/slurmctld.log" &
slurmd -D -N node 2>"$state/slurmd.log" &
for _ in $(seq 30); do [[ $(sinfo -ho %t) == idle ]] && break; sleep 1; done
"$@"
