#!/usr/bin/env bash
# Runs a command beside a one-node Slurm of its own, on loopback. Needs root on Debian or Ubuntu.
#
#     scripts/with-slurm.sh COMMAND...
set -euo pipefail

if ! hash slurmctld slurmd sbatch munged 2> /dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends \
        slurmctld slurmd slurm-client munge > /dev/null
fi
# The daemons listen on the address of the host's name, so that name must be localhost.
if [[ $(uname -n) != localhost ]]; then
    # shellcheck disable=SC2016
    exec unshare --uts sh -c 'hostname localhost && exec bash "$0" "$@"' "$0" "$@"
fi

state=$(mktemp -d)
chmod 755 "$state"
mkdir "$state/state" "$state/spool"
export SLURM_CONF=$state/slurm.conf RETINOBIDS_TEST_SLURM=1
cat > "$SLURM_CONF" << CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort=16817
SlurmdPort=16818
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$state/munge.sock
StateSaveLocation=$state/state
SlurmdSpoolDir=$state/spool
SlurmctldPidFile=$state/slurmctld.pid
SlurmdPidFile=$state/slurmd.pid
SlurmctldLogFile=$state/slurmctld.log
SlurmdLogFile=$state/slurmd.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
ReturnToService=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=16000
PartitionName=debug Nodes=ALL Default=YES MaxTime=INFINITE State=UP
CONF

daemons=()
stop() {
    timeout 10 scancel --partition debug 2> /dev/null || true
    for _ in {1..30}; do
        [[ -n $(timeout 10 squeue --noheader 2> /dev/null) ]] || break
        sleep 1
    done
    kill "${daemons[@]}" 2> /dev/null || true
    wait
    rm -rf "$state"
}
trap stop EXIT

await() {
    for _ in {1..120}; do
        if "$@"; then return; fi
        sleep 0.5
    done
    tail "$state"/*.out >&2
    echo "error: Slurm did not start" >&2
    exit 1
}
node_is_idle() { [[ $(sinfo --noheader --format %T 2> /dev/null) == idle ]]; }

mungekey --create --keyfile "$state/munge.key"
munged --foreground --key-file "$state/munge.key" --socket "$state/munge.sock" \
    --pid-file "$state/munged.pid" --seed-file "$state/munge.seed" &> "$state/munged.out" &
daemons+=($!)
await test -S "$state/munge.sock"
for daemon in slurmctld slurmd; do
    "$daemon" -D &> "$state/$daemon.out" &
    daemons+=($!)
done
await node_is_idle

"$@"
