#!/bin/sh
# Install the last commit in new environments outside the checkout, and run the demo and a fit in each: on conda-forge's
# solver if a conda tool is on the PATH, and by a plain pip install of a built wheel and of the git URL. It takes minutes.
set -eu
checkout=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
unset PYTHONPATH
export PIP_DISABLE_PIP_VERSION_CHECK=1 XDG_CACHE_HOME="$work/cache"

git clone --quiet "$checkout" "$work/source"
kinds="wheel git"
if command -v micromamba || command -v mamba || command -v conda; then kinds="conda $kinds"; fi >/dev/null
for kind in $kinds; do
    (cd "$checkout" && SOLVER=$([ "$kind" = conda ] || echo wheel) sh scripts/make-venv.sh "$work/$kind")
    (
        cd "$work/$kind"
        case $kind in
        conda)
            bin/python "$work/source/scripts/install.py" "$work/source"
            PATH=/nowhere  # it needs no program of the system's
            ;;
        wheel)
            bin/pip wheel --quiet --no-deps --wheel-dir . "$work/source"
            bin/pip install --quiet -c "$checkout/constraints.txt" ./feglio-*.whl
            ;;
        git) bin/pip install --quiet -c "$checkout/constraints.txt" "git+file://$checkout" ;;
        esac
        bin/feglio --version
        bin/feglio demo --out demo >demo.log
        bin/feglio fit demo/case.toml --out refit >fit.log
        test -s refit/report.html
        test -f lib/python3.1[2-9]/site-packages/feglio/py.typed
    )
    echo "from $kind: the demo and a fit ran"
done
