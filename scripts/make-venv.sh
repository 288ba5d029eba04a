#!/bin/sh
# Create the environment named by $1, or say what this machine lacks. It comes from conda-forge wherever micromamba, mamba
# or conda is on the PATH, unless SOLVER=wheel. For the wheel, PYTHON names an interpreter, and CC a compiler.
set -eu

refuse() {
    printf 'feglio: %s\n' "$@" >&2
    exit 1
}

[ -x "$1/bin/python" ] && [ -d "$1/conda-meta" ] && exit 0

conda=$(command -v micromamba || command -v mamba || command -v conda || true)
if [ -n "$conda" ] && [ "${SOLVER:-}" != wheel ] && [ ! -f "$1/pyvenv.cfg" ]; then
    echo "feglio: taking DOLFINx, PETSc and MPI from conda-forge, with $conda"
    rmdir "$1" 2>/dev/null || true  # an empty folder would be refused
    case $1 in /*) prefix=$1 ;; *) prefix=$PWD/$1 ;; esac
    set -f
    exec "$conda" create --yes --quiet --prefix "$prefix" --override-channels --channel conda-forge \
        $(sed -n 's/^  - //p' "$(dirname "$0")/../environment.yml")
fi
[ -f "$1/pyvenv.cfg" ] || [ "${SOLVER:-}" = wheel ] ||
    echo "feglio: found no micromamba, mamba or conda, so DOLFINx comes from the third-party wheel dolfinx-solver-real"

set -- "$1" ${CC:-gcc}
command -v "$2" >/dev/null ||
    refuse "there is no C compiler ($2), and the kernels are compiled on first use." \
        "Install one (Debian or Ubuntu: apt install gcc; Fedora: dnf install gcc), or name it in CC."

[ "$(uname -sm)" = "Linux x86_64" ] ||
    refuse "the DOLFINx wheel is for Linux on x86-64, and this is $(uname -sm)." \
        "Put micromamba, mamba or conda on the PATH, and run this again."

recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null
}

recent "$1/bin/python" && "$1/bin/python" -m pip --version >/dev/null 2>&1 && exit 0

for python in ${PYTHON:-python3.12 python3.13 python3.14 python3 python "${PYENV_ROOT:-$HOME/.pyenv}"/versions/3.1[2-9]*/bin/python}; do
    if recent "$python"; then
        "$python" -c 'import os, sys, sysconfig; sys.exit(not os.path.exists(sysconfig.get_path("include") + "/Python.h"))' ||
            refuse "$python has no headers, and the forms are compiled on first use." \
                "Install them (Debian or Ubuntu: apt install python3-dev; Fedora: dnf install python3-devel)."
        "$python" -m venv "$1" || refuse "$python cannot make an environment. Debian or Ubuntu: apt install python3-venv"
        exit 0
    fi
done
refuse "found no Python 3.12 or later." \
    "Get one (uv python install 3.12, pyenv install 3.12, or your system's package), or name it: make PYTHON=/path/to/python"
