#!/usr/bin/env bash
# install.sh FOLDER: put the servers of these tests into FOLDER, and Debian's tools onto the machine.
set -euo pipefail
folder=$(realpath -m "${1:?give the folder for the servers}")
from_conda_forge="kubernetes-server=1.34 kubernetes-client=1.34 etcd=3.4 minio-server=2025.01 slurm=22.05"

refuse() {
    echo "$1" >&2
    exit 1
}

[ "$(id -u)" = 0 ] || refuse "The server tests make namespaces and start SLURM, so they need root. Run them as root."

if ! command -v chromium > /dev/null || ! command -v ip > /dev/null; then
    command -v apt-get > /dev/null || refuse "The server tests need chromium and iproute2. Install them."
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends chromium iproute2 > /dev/null
fi

# The list is written last, so an installation that broke off, or one of other versions, is made again.
if [ "$(cat "$folder/installed" 2> /dev/null)" != "$from_conda_forge" ]; then
    command -v micromamba > /dev/null || refuse "The servers come from conda-forge. Install micromamba."
    echo "Installing Kubernetes, MinIO and SLURM into $folder."
    micromamba create --yes --quiet --prefix "$folder" --override-channels --channel conda-forge $from_conda_forge
    echo "$from_conda_forge" > "$folder/installed"
fi
