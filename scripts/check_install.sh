#!/usr/bin/env bash
# Installs the package in a new environment and runs it from another folder.
# usage: scripts/check_install.sh [wheel] [sdist] [git]     (after `make dist`)
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

for route in "$@"; do
  case $route in
    wheel) source=$(echo "$root"/dist/*.whl) ;;
    sdist) source=$(echo "$root"/dist/*.tar.gz) ;;
    git) source="git+file://$root" ;;
    *) echo "unknown route '$route': expected wheel, sdist or git" >&2; exit 2 ;;
  esac
  bin="$scratch/$route/bin"
  "${PYTHON:-python3}" -m venv "$scratch/$route"
  "$bin/pip" install --quiet --constraint "$root/constraints.txt" "$source"
  mkdir "$scratch/$route-work"
  (
    cd "$scratch/$route-work"
    "$bin/unfolded" --version
    "$bin/python" -c 'import importlib.resources as r; assert (r.files("unfolded") / "py.typed").is_file()'
    "$bin/unfolded" demo
    "$bin/unfolded" evaluate receiver=soft weights=pretrained snr_db=20 blocks=512
    "$bin/unfolded" train experiment=multi_relay_vi --help >/dev/null
    "$bin/unfolded" reproduce paper=lalos2010 wandb.mode=disabled >/dev/null
  )
  rm -rf "${scratch:?}/$route"
  echo "$route: installs and runs"
done
