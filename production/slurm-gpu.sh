#!/bin/bash
# Produce an ensemble on one GPU node: a dask-cuda worker per GPU, and CPU workers that read for them.
# It needs the gpu extra, and has not been run on a GPU.
#
#     sbatch slurm-gpu.sh RECIPE [options of deepesd produce]
#SBATCH --job-name=deepesd
#SBATCH --gres=gpu:1
#SBATCH --cpus-per-task=16
#SBATCH --mem=32G
#SBATCH --time=04:00:00
#SBATCH --output=deepesd-%j.out
set -euo pipefail

deepesd doctor
exec deepesd produce "$@" --set 'cluster={kind: cuda}'
