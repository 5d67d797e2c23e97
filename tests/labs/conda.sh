#!/usr/bin/env bash
# Prints a folder that holds the programs of these conda-forge packages: conda.sh NAME=VERSION...
# They are fetched once into the user's cache, with micromamba. Nothing is installed.
set -euo pipefail

cache=${XDG_CACHE_HOME:-$HOME/.cache}/conda-programs
prefix=$cache/$(IFS=+ && echo "${*//=/-}")
mkdir -p "$cache"
(
    flock 9
    [[ ! -f $prefix.complete ]] || exit 0
    if ! command -v micromamba >/dev/null; then
        echo "lab: micromamba is needed to fetch $*; see https://mamba.readthedocs.io" >&2
        exit 1
    fi
    rm -rf "$prefix"
    micromamba create --quiet --yes --prefix "$prefix" --override-channels -c conda-forge "$@" >&2
    touch "$prefix.complete"
) 9>"$cache/lock"
echo "$prefix/bin"
