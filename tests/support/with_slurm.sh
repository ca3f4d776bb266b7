# Runs the command $2 beside a one-node Slurm that keeps its state in $1.
# It must be started in network, mount and host-name namespaces of its own: `unshare --net --mount --uts`.
set -eu
state=$1
mkdir -p "$state"/{etc,controller,node}
hostname localhost
ip link set lo up
ip address add 127.0.0.2/8 dev lo  # without a second address, glibc resolves no IPv4 name
mount --bind "$state/etc" /etc/slurm
mount -t tmpfs -o mode=755 tmpfs /run
mkdir /run/munge

# It comes first, since a Slurm client without it looks for a controller in DNS.
cat > /etc/slurm/slurm.conf <<CONF
ClusterName=test
SlurmctldHost=localhost(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
StateSaveLocation=$state/controller
SlurmdSpoolDir=$state/node
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0
SlurmdParameters=config_overrides
JobCompType=jobcomp/filetxt
JobCompLoc=$state/jobs.log
NodeName=localhost NodeAddr=127.0.0.1 CPUs=4 RealMemory=8000
PartitionName=all Nodes=ALL Default=YES State=UP
CONF

daemons=()
trap 'kill "${daemons[@]}"; wait' EXIT
(umask 077; head -c 128 /dev/urandom > /run/munge/key)
munged --foreground --force --key-file /run/munge/key --seed-file /run/munge/seed &> "$state/munged.log" &
daemons+=($!)
timeout 20 sh -c 'until munge --no-input > /dev/null 2>&1; do sleep 0.2; done'
slurmctld -D &> "$state/slurmctld.log" &
daemons+=($!)
slurmd -D &> "$state/slurmd.log" &
daemons+=($!)
timeout 60 sh -c 'until sinfo --noheader --format %T | grep -qx idle; do sleep 0.5; done'

timeout 1500 bash -c "$2"
