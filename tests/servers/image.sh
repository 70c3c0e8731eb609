#!/usr/bin/env bash
# image.sh FOLDER: build deploy/Dockerfile without a Docker engine or a registry.
# It leaves the image's files at FOLDER/image/root, and its settings in FOLDER/image/config.json.
set -euo pipefail
folder=$(realpath -m "${1:?give the folder for the servers}")/image
cd "$(dirname "$0")/../.."
base=$(sed -n 's/^FROM \([^ ]*\).*/\1/p' deploy/Dockerfile | head -1)
python=$(echo "$base" | grep -o '[0-9]\+\.[0-9]\+')
buildah() {
    command buildah --root "$folder/storage" --runroot "$folder/run" --storage-driver vfs "$@"
}

sources=$(find deploy/Dockerfile pyproject.toml tilegeo -type f -not -name '*.py[co]' -not -name '*.nb[ci]' -print0 |
    sort -z | xargs -0 sha256sum | sha256sum)
[ "$(cat "$folder/built" 2> /dev/null)" != "$sources" ] || exit 0
mkdir -p "$folder"
rm -f "$folder/built"

# A stand-in for the base image: Debian, with Python in /usr/local. It trusts what this machine does.
if ! buildah inspect --type image "$base" > /dev/null 2>&1; then
    echo "Making a stand-in for $base."
    rm -rf "$folder/base"
    debootstrap --variant=minbase bookworm "$folder/base" > /dev/null
    rm -r "$folder/base/usr/local"
    micromamba create --yes --quiet --prefix "$folder/base/usr/local" --relocate-prefix /usr/local \
        --override-channels --channel conda-forge "python=$python"
    install -D -m 644 /etc/ssl/certs/ca-certificates.crt "$folder/base/etc/ssl/certs/ca-certificates.crt"
    printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' > "$folder/base/etc/pip.conf"
    container=$(buildah from scratch)
    buildah copy --quiet "$container" "$folder/base" /
    buildah config --env PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin "$container"
    buildah commit --quiet --rm "$container" "$base" > /dev/null
    rm -rf "$folder/base"
fi

echo "Building the image. This takes some minutes."
buildah rm --all > /dev/null
buildah bud --quiet --pull-never --isolation chroot --file deploy/Dockerfile --tag tilegeo:1 . > /dev/null
buildah rmi --prune > /dev/null
buildah inspect --type image tilegeo:1 > "$folder/config.json"
ln -sfn "$(buildah mount "$(buildah from --pull-never tilegeo:1)")" "$folder/root"
echo "$sources" > "$folder/built"
