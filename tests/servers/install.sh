#!/usr/bin/env bash
# install.sh FOLDER: put the servers of these tests into FOLDER, and Debian's tools onto the machine.
set -euo pipefail
folder=$(realpath -m "${1:?give the folder for the servers}")
from_conda_forge="kubernetes-server=1.34 kubernetes-client=1.34 etcd=3.4 minio-server=2025.01"
from_debian="buildah debootstrap runc chromium iproute2 slurm-wlm-basic-plugins libpam0g libreadline8"

refuse() {
    echo "$1" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || refuse "The server tests make namespaces and start SLURM, so they need root. Run them as root."

command -v apt-get > /dev/null || refuse "The server tests take SLURM and Chromium from Debian. Run them on Debian."

if ! dpkg --status $from_debian > /dev/null 2>&1; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $from_debian > /dev/null
fi

# The list is written last, so an installation that broke off, or one of other versions, is made again.
if [ "$(cat "$folder/installed" 2> /dev/null)" != "$from_conda_forge" ]; then
    command -v micromamba > /dev/null || refuse "The servers come from conda-forge. Install micromamba."
    echo "Installing Kubernetes and MinIO into $folder."
    micromamba create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge $from_conda_forge
    echo "$from_conda_forge" > "$folder/installed"
fi

# These are only unpacked, since installing them would make services of them. conda-forge's cannot load their plugins.
if [ ! -x "$folder/slurm/usr/sbin/slurmd-wlm" ]; then
    mkdir -p "$folder/slurm"
    cd "$folder/slurm"
    apt-get download -qq -o APT::Sandbox::User=root slurm-client slurmctld slurmd
    for package in *.deb; do
        dpkg --extract "$package" .
    done
fi
