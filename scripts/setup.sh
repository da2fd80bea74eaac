#!/usr/bin/env bash
# Creates .venv and installs the package into it, with the extras given as the argument.
set -euo pipefail
cd "$(dirname "$0")/.."
extras=${1:-dolfinx,demos}

fail() {
    printf '%s\n' "$@" >&2
    exit 1
}

# A virtual environment needs ensurepip, and DOLFINx's just-in-time compiler needs Python.h.
suits() {
    "$1" -c '
import ensurepip, os, sys, sysconfig
header = os.path.join(sysconfig.get_path("include"), "Python.h")
sys.exit(sys.version_info < (3, 12) or not os.path.exists(header))' 2>/dev/null
}

find_python() {
    local candidate
    for candidate in python3.12 python3.13 python3 \
        "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python3 python3.14; do
        if suits "$candidate"; then
            echo "$candidate"
            return
        fi
    done
    return 1
}

fetch_python() {
    if command -v uv >/dev/null && uv python install 3.12 >&2; then
        uv python find 3.12
    else
        bash scripts/install_system.sh python3-dev python3-venv >&2 && find_python
    fi
}

machine="$(uname -s) $(uname -m)"
if [[ ,$extras, == *,dolfinx,* && $machine != "Linux x86_64" ]]; then
    fail "The DOLFINx wheel is for Linux on x86-64 only, and this machine is $machine." \
        "On ARM and on macOS, take DOLFINx from conda-forge:" \
        "    conda env create -f environment.yml && conda activate fe_resum" \
        "docs/installation.md has the other routes."
fi

bash scripts/install_system.sh
compiler=${CC:-cc}
command -v "${compiler%% *}" >/dev/null ||
    fail "There is no C compiler '$compiler'. Install gcc or clang, or name one in CC."

if [[ ! -e .venv/pyvenv.cfg ]]; then
    python=${PYTHON:-$(find_python || fetch_python || true)}
    suits "$python" || fail \
        "fe_resum needs Python 3.12 or later with its headers and venv module, and found none." \
        "Install uv or pyenv's 3.12, or name an interpreter: make PYTHON=/path/to/python3.12"
    "$python" -m venv .venv
fi
suits .venv/bin/python || fail ".venv has no working Python 3.12 or later. Remove it and try again."
[[ -x .venv/bin/pip || -x .venv/bin/pip3 ]] || .venv/bin/python -m ensurepip

echo "Installing fe_resum[$extras] into .venv"
.venv/bin/python -m pip install --quiet --disable-pip-version-check \
    --constraint constraints.txt --only-binary :all: --editable ".[$extras]" || fail \
    "pip could not install the packages; its message is above." \
    "The DOLFINx wheel needs glibc 2.34 or later. Elsewhere, use environment.yml."

.venv/bin/python -c 'import gmsh' || fail \
    "Gmsh lacks the system library named above. scripts/debian_packages.txt lists what it needs."
.venv/bin/python -c 'import fe_resum.launch; fe_resum.launch.require_dolfinx()'
