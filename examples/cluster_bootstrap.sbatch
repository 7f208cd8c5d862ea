#!/bin/bash
# One process on each node, which uses all of that node's GPUs.
# This script has not been run under Slurm, or on a GPU.
#SBATCH --job-name=sattjax
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=4
#SBATCH --time=01:00:00
#SBATCH --requeue
set -euo pipefail

COORDINATOR="$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p):29400"
export COORDINATOR

# A requeued job resumes from the checkpoint. The single quotes leave each task its own rank.
srun bash -c 'python examples/cluster_bootstrap.py \
    --coordinator "$COORDINATOR" --processes "$SLURM_NTASKS" --rank "$SLURM_PROCID" \
    --checkpoint "draws-$SLURM_JOB_ID.sattjax"'
