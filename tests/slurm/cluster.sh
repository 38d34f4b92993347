#!/bin/sh
# Runs a command on the head of a Slurm cluster with the nodes node1 and node2.
#
# The cluster has its own network, host names, mounts and processes. Nothing in it can
# reach anything outside, and it ends with the command, or after ten minutes.
set -eu
if [ $$ != 1 ]; then
    exec timeout --signal KILL 600 \
        unshare --net --uts --mount --pid --fork --mount-proc --kill-child "$0" "$@"
fi

mount -t tmpfs none /run
work=/run/cluster
mkdir -p $work/state $work/node1 $work/node2 /run/munge
cat >$work/hosts <<END
127.0.0.1 localhost
10.77.0.10 head
10.77.0.1 node1
10.77.0.2 node2
END
mount --bind $work/hosts /etc/hosts
hostname head

ip link set lo up
ip link add cluster type bridge
ip address add 10.77.0.10/24 dev cluster
ip link set cluster up
for n in 1 2; do
    ip netns add node$n
    ip link add to-node$n type veth peer name cluster netns node$n
    ip link set to-node$n master cluster up
    ip -n node$n address add 10.77.0.$n/24 dev cluster
    ip -n node$n link set lo up
    ip -n node$n link set cluster up
done

export SLURM_CONF=$work/slurm.conf
cat >$SLURM_CONF <<END
ClusterName=test
SlurmctldHost=head
SlurmUser=root
StateSaveLocation=$work/state
SlurmctldPidFile=$work/head.pid
SlurmctldLogFile=$work/head.log
SlurmdSpoolDir=$work/%n
SlurmdPidFile=$work/%n.pid
SlurmdLogFile=$work/%n.log
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
SlurmdParameters=config_overrides
SchedulerParameters=batch_sched_delay=0
ReturnToService=2
KillWait=2
NodeName=node[1-2] CPUs=4 RealMemory=8000
PartitionName=test Nodes=ALL Default=YES
END
# No control group is used, and slurmd must not look for any.
echo CgroupPlugin=cgroup/v1 >$work/cgroup.conf
mungekey --create --keyfile $work/munge.key
munged --force --key-file $work/munge.key --log-file $work/munge.log \
    --pid-file $work/munge.pid --seed-file $work/munge.seed
slurmctld
for node in node1 node2; do
    ip netns exec $node unshare --uts sh -c "hostname $node && slurmd"
done

tries=0
until [ "$(sinfo --noheader --states idle --format %D)" = 2 ]; do
    tries=$((tries + 1))
    if [ $tries -gt 60 ]; then
        tail $work/*.log >&2
        echo "The nodes did not come up" >&2
        exit 1
    fi
    sleep 0.5
done
"$@"
