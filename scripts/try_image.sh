#!/usr/bin/env bash
# Replays docker/Dockerfile in a minimal Debian root, which shows up missing system libraries
# without a Docker engine. The argument, if any, is a root that debootstrap has already made.
set -euo pipefail
cd "$(dirname "$0")/.."

root=${1:-}
if [[ -z $root ]]; then
    root=$(mktemp -d)
    trap 'rm -rf --one-file-system "$root"' EXIT
    chmod 755 "$root"
    debootstrap --variant=minbase trixie "$root"
fi

# pip in the new root reaches its index as pip does here.
cp /etc/hosts /etc/resolv.conf "$root/etc/"
cp "${PIP_CERT:-/etc/ssl/certs/ca-certificates.crt}" "$root/etc/host-certificates.crt"
environment=(PIP_CERT=/etc/host-certificates.crt)
user=0
folder=/

# The mounts vanish with their namespace.
inside() {
    # shellcheck disable=SC2016
    unshare --mount sh -ec '
        mount -t proc proc "$0/proc"
        mount --rbind /sys "$0/sys"
        mount --rbind /dev "$0/dev"
        exec chroot "$@"' "$root" --userspec="$user:$user" "$root" \
        env -i -C "$folder" "${environment[@]}" /bin/sh -c "$1" </dev/null
}

# Without -r, read joins continued lines.
# shellcheck disable=SC2162
while read instruction rest; do
    case $instruction in
    '' | '#' | FROM | VOLUME) ;;
    ENV) environment+=("$rest") ;;
    WORKDIR) folder=$rest && mkdir -p "$root$folder" ;;
    USER) user=$rest ;;
    COPY) sed -n 's/^!//p' .dockerignore | xargs cp -r -t "$root${rest#. }" ;;
    RUN) inside "$rest" ;;
    CMD) inside "$(tr -d '[],' <<<"$rest")" ;;
    *) echo "Cannot replay $instruction." >&2 && exit 1 ;;
    esac
done <docker/Dockerfile

ls "$root"/output/run-*/*.png
