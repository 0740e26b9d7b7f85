#!/usr/bin/env bash
# Run scripts/mcbts-slurm.sh on a one-node Slurm on loopback, with one subject broken on purpose.
#
# usage: slurm.sh BIN_DIR. Needs root and Debian's slurmctld, slurmd, slurm-client and munge.
set -euo pipefail
bin=$(realpath "$1")
cd "$(dirname "$0")/../.."

scratch=$(mktemp -d)
chmod 755 "$scratch"
stop() {
    scancel --me 2>/dev/null || true
    for pid_file in "$scratch"/*.pid; do
        [[ ! -f $pid_file ]] || kill "$(cat "$pid_file")" || true
    done
    sleep 2
    rm -rf "$scratch"
}
host=$(hostname -s)
export SLURM_CONF=$scratch/slurm.conf
trap stop EXIT
cat >"$SLURM_CONF" <<CONF
ClusterName=test
SlurmctldHost=$host(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket=$scratch/munge.sock
StateSaveLocation=$scratch/state
SlurmdSpoolDir=$scratch/spool
SlurmctldPidFile=$scratch/slurmctld.pid
SlurmdPidFile=$scratch/slurmd.pid
SlurmctldLogFile=$scratch/slurmctld.log
SlurmdLogFile=$scratch/slurmd.log
ProctrackType=proctrack/linuxproc
SelectType=select/cons_tres
MailProg=$(type -P true)
# Smaller than the study, so that it takes two arrays.
MaxArraySize=2
NodeName=$host NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES State=UP
CONF
mkdir "$scratch/state" "$scratch/spool"
(umask 077 && head -c 128 /dev/urandom >"$scratch/munge.key")
munged --force --key-file "$scratch/munge.key" --socket "$scratch/munge.sock" \
    --pid-file "$scratch/munged.pid" --log-file "$scratch/munged.log" --seed-file "$scratch/munged.seed"
slurmctld
slurmd

study="$scratch/a study" output="$scratch/its output"
"$bin/mcbts-tools" phantom "$study" --subjects 3 --resolution 6
truncate --size 1000 "$study/sub-02/anat/sub-02_acq-bts_echo-1_flip-1_mt-off_part-mag_MPM.nii.gz"
group_job=$(scripts/mcbts-slurm.sh -s --cpus-per-task=1 -s --mem-per-cpu=2G "$study" "$output" "$bin/mcbts" -- --pooling off)

for _ in {1..300}; do
    [[ -n $(squeue --noheader) ]] || break
    sleep 2
done
scontrol show job "$group_job" | grep JobState=COMPLETED
test "$(scontrol show job | grep -c 'ExitCode=65:0')" = 1
test -s "$output/sub-01.html" -a -s "$output/sub-03.html" -a ! -e "$output/sub-02.html"
grep -q '"Pooling": "off"' "$output/sub-03/anat/sub-03_report.json"
grep -q truncated "$output/logs/sub-02.log"
grep -q 'sub-02.*failed' "$output/group.html"
test "$(cut -f1 "$output/group/regions.tsv" | sort -u | xargs)" = "participant_id sub-01 sub-03"
echo "The Slurm test passed"
