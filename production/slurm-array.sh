#!/bin/bash
# Produce an ensemble as a job array, with no dask scheduler between the nodes. Train first, and then:
#
#     sbatch --array=1-8 slurm-array.sh RECIPE [options of deepesd produce]
#
# The array's numbers must be consecutive. Submit it again after a time-out: only what is left is done.
#SBATCH --job-name=deepesd
#SBATCH --cpus-per-task=16
#SBATCH --mem-per-cpu=1500M
#SBATCH --time=04:00:00
#SBATCH --output=deepesd-%A_%a.out
set -euo pipefail

count=${SLURM_ARRAY_TASK_COUNT:?submit this with sbatch --array=1-N}
if (( SLURM_ARRAY_TASK_MAX - SLURM_ARRAY_TASK_MIN + 1 != count )); then
    echo "the array's numbers must be consecutive, as in --array=1-8" >&2
    exit 2
fi

# With exec, deepesd itself gets the SIGTERM at the time limit, and stops cleanly.
exec deepesd produce "$@" --shard "$(( SLURM_ARRAY_TASK_ID - SLURM_ARRAY_TASK_MIN + 1 ))/$count" --set 'cluster={kind: local}'
