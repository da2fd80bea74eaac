#!/usr/bin/env bash
# Installs the missing ones of debian_packages.txt and of the packages given as arguments.
set -euo pipefail

if [[ -n ${SKIP_SYSTEM_PACKAGES:-} ]] || ! command -v dpkg-query >/dev/null; then
    exit 0 # setup.sh still checks for the compiler and the libraries.
fi

mapfile -t wanted < <(grep -v '^#' "$(dirname "$0")/debian_packages.txt")
missing=()
for package in "${wanted[@]}" "$@"; do
    if [[ $(dpkg-query --show --showformat '${Status}' "$package" 2>&1) != *"ok installed"* ]]; then
        missing+=("$package")
    fi
done
((${#missing[@]})) || exit 0

if ((EUID != 0)); then
    echo "System packages are missing. Install them, then try again:" >&2
    echo "    sudo apt-get update && sudo apt-get install ${missing[*]}" >&2
    echo "If you have them from another source, set SKIP_SYSTEM_PACKAGES=1." >&2
    exit 1
fi
apt-get update -qq
DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends "${missing[@]}"
