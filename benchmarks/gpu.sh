#!/usr/bin/env bash
# Tests and times everything that needs a GPU, from the root of a clone.
#
#   benchmarks/gpu.sh [tests] [commands] [passes] [models]    by default, all four
#
# It needs the extra gpu and pytest, and flash-kmeans and XGBoost as peers. STREAMRFF_DATA names the
# folder that holds flights3m.parquet. "passes" writes a store of 15 GB to the temporary folder.
set -uo pipefail
data=${STREAMRFF_DATA:-../shared/data}
status=0
nvidia-smi --query-gpu=name,memory.total,driver_version --format=csv || exit
[ $# -gt 0 ] || set -- tests commands passes models
for part; do
  case $part in
    tests) python -m pytest -o addopts=-ra tests/backends ;;
    commands)
      python -m streamrff demo --device cuda &&
        python -m streamrff ridge "$data/flights3m.parquet" --target target --device cuda
      ;;
    *) python -m benchmarks "gpu_$part" ;;
  esac || status=1
done
exit $status
