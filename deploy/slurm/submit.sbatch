#!/bin/bash
# The job that holds the scheduler and the client. Submit it from the checkout, on a shared file
# system, with the Python environment active. Its arguments are those of run.py:
#
#   sbatch deploy/slurm/submit.sbatch --jobs 8 -- streamrff cluster points.zarr -k 20 --out m.zarr
#
#SBATCH --job-name=streamrff
#SBATCH --cpus-per-task=4
#SBATCH --mem=8G
#SBATCH --time=06:00:00
#SBATCH --output=streamrff-%j.log
set -euo pipefail

deploy=${STREAMRFF_DEPLOY:-$PWD/deploy}
keys=$(mktemp -d "$PWD/.streamrff-tls.XXXXXX")
trap 'rm -rf "$keys"' EXIT
"$deploy/tls/make-certificates.sh" "$keys" 30 > /dev/null
export DASK_CONFIG=$keys/dask.yaml

# The worker jobs would otherwise inherit this job's memory request.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU
python "$deploy/slurm/run.py" "$@"
