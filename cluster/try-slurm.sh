#!/usr/bin/env bash
# Runs the two SLURM examples of docs/batch.md on a one-node cluster that lives in a scratch folder.
# It needs root, Debian's slurm-wlm and munge, and jaxpop with its `cluster` extra on the PATH.
# The daemons get a network namespace of their own, which has nothing but loopback.
set -euo pipefail
if [ -z "${INSIDE_NAMESPACE:-}" ]; then
    INSIDE_NAMESPACE=1 exec unshare --net --uts "$0" "$@"
fi
manual=$(cd "$(dirname "$0")/.." && pwd)/docs/batch.md
members=${1:-60000000}
hostname localhost
python3 - <<'END'
import fcntl, socket, struct
fcntl.ioctl(socket.socket(), 0x8914, struct.pack("16sH14x", b"lo", 0x41))  # bring loopback up
second = struct.pack("16sH2x4s8x", b"lo:1", socket.AF_INET, socket.inet_aton("127.0.0.2"))
fcntl.ioctl(socket.socket(), 0x8916, second)  # with 127.0.0.1 alone, the resolver believes that there is no IPv4
END

scratch=$(mktemp -d)
chmod 755 "$scratch"
cd "$scratch"
trap 'scancel --me 2>/dev/null; kill $(jobs -p) 2>/dev/null; wait; echo "Logs are in $scratch"' EXIT
export SLURM_CONF=$scratch/slurm.conf
cat >slurm.conf <<END
ClusterName=trial
SlurmctldHost=localhost(127.0.0.1)
AuthInfo=socket=$scratch/munge.socket
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SlurmdParameters=config_overrides
SchedulerParameters=requeue_delay=1,batch_sched_delay=0,sched_interval=2
NodeName=localhost NodeAddr=127.0.0.1 CPUs=16 RealMemory=32000
PartitionName=all Nodes=localhost Default=YES
END
echo CgroupPlugin=cgroup/v1 >cgroup.conf
mungekey --create --keyfile munge.key
munged --foreground --force --socket munge.socket --key-file "$scratch/munge.key" --pid-file munge.pid \
    --seed-file munge.seed 2>munged.log &
sleep 1
slurmctld -D >slurmctld.log 2>&1 &
slurmd -D >slurmd.log 2>&1 &

wait_until() {
    for _ in $(seq 3000); do
        if eval "$1"; then return; fi
        sleep 0.2
    done
    echo "Gave up waiting until $1" >&2
    exit 1
}
example() {  # the manual's block of code that holds this word
    awk -v word="$1" '/^```/ { if (text ~ word) printf "%s", text; text = ""; inside = !inside; next }
        inside { text = text $0 "\n" }' "$manual" | sed "s/1000000000/$members/"
}
wait_until '[ "$(sinfo --noheader --format=%T 2>/dev/null)" = idle ]'

example SBATCH >array.sh
job=$(sbatch --parsable array.sh)
wait_until 'compgen -G "erie-array/chunks/*.chunk" >/dev/null'
task=$(squeue --noheader --array --states=running --format=%i --jobs "$job" | head -n 1)
scontrol requeue "$task"
scontrol update JobId="$task" StartTime=now 2>/dev/null || true
wait_until '[ -z "$(squeue --noheader)" ]'
scontrol show job "$task" | grep -o 'Restarts=1'
jaxpop batch lake-erie --members "$members" --out erie-array --merge --json >array.json

example SLURMCluster >dask_example.py
python3 dask_example.py >dask.log

jaxpop ensemble lake-erie --members "$members" --out erie-plain >/dev/null
cmp erie-array/result.json erie-plain/result.json
cmp erie-dask/result.json erie-plain/result.json
echo "The job array, with a requeued task, and the Dask cluster both gave the plain command's result."
