#!/usr/bin/env bash
# Starts one single-threaded Dask worker for each GPU of this host, as dask-cuda does.
#
#   deploy/gpu/start-workers.sh tcp://scheduler:8786 [more options of "dask worker"]
#
# LISTEN_HOST     the address that the workers listen on; by default 127.0.0.1
# HOST_MEMORY_GB  the host's memory that they share equally; by default all of it
# HTTP_PORT       the first worker's port for health checks; by default any free one
#
# If one worker ends, so do the others, for a service manager to start them all again.
set -euo pipefail

scheduler=${1:?"Give the scheduler's address, like tcp://127.0.0.1:8786."}
shift
host=${LISTEN_HOST:-127.0.0.1}
visible=${CUDA_VISIBLE_DEVICES-$(nvidia-smi --query-gpu=uuid --format=csv,noheader | paste -sd, || true)}
IFS=, read -ra gpus <<<"$visible"
if [ ${#gpus[@]} -eq 0 ]; then
  echo "This host shows no GPU. Check nvidia-smi, the driver and CUDA_VISIBLE_DEVICES." >&2
  exit 1
fi
total=${HOST_MEMORY_GB:+$((HOST_MEMORY_GB * 1024 ** 3))}
total=${total:-$(python -c "from distributed.system import MEMORY_LIMIT; print(MEMORY_LIMIT)")}

# The nanny's default makes malloc return every buffer to the system, which halves read speed.
export MALLOC_TRIM_THRESHOLD_=${MALLOC_TRIM_THRESHOLD_:-1073741824}
workers=()
trap 'kill "${workers[@]}" 2>/dev/null; wait' EXIT
port=${HTTP_PORT:-0}
for gpu in "${gpus[@]}"; do
  CUDA_VISIBLE_DEVICES=$gpu dask worker "$scheduler" \
    --host "$host" --dashboard-address "$host:$port" --no-dashboard \
    --nthreads 1 --memory-limit $((total / ${#gpus[@]})) "$@" &
  workers+=($!)
  port=0
done
wait -n
