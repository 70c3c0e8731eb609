#!/usr/bin/env bash
# isolated.sh SERVERS COMMAND...: run COMMAND in namespaces of its own, with the servers in the folder SERVERS.
# Its network is loopback alone, so nothing reaches the servers and they reach nothing. No process outlives it.
set -euo pipefail

if [ $$ != 1 ]; then
    exec unshare --net --mount --uts --pid --fork --kill-child --mount-proc bash "$0" "$@"
fi

TILEGEO_SERVERS=$(realpath "${1:?give the folder of the servers}")
export TILEGEO_SERVERS
shift

ip link set lo up
# The resolver gives SLURM no IPv4 address on a machine whose only one is 127.0.0.1.
ip address add 127.0.0.2/8 dev lo
hostname testhost

# A private /etc/hosts serves the tests as Kubernetes' DNS.
hosts=$(mktemp)
echo "127.0.0.1 localhost testhost" > "$hosts"
chmod a+r "$hosts"
mount --bind "$hosts" /etc/hosts
trap 'rm "$hosts"' EXIT

# Not `exec`: the first process must stay, to collect those that lose their parent.
"$@"
