#!/bin/bash
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=1
#SBATCH --gpus-per-node=8
#SBATCH --cpus-per-task=64

# Usage: sbatch train.sbatch train.py [args]
# Set --cpus-per-task to your nodes' cores. Without it Slurm gives all of a node's ranks and the controller one CPU.
# To take racks from Slurm, put `topology: {slurm_addr: true}` in the file that SPECTRA_CONFIG names.
set -euo pipefail

first_host=$(scontrol show hostnames "$SLURM_JOB_NODELIST" | sed -n 1p)

# Some versions of srun do not inherit the CPUs from sbatch.
export SRUN_CPUS_PER_TASK="${SLURM_CPUS_PER_TASK:-1}"

# A requeued job keeps its id, and a run folder is never overwritten.
srun spectra run \
    ${SPECTRA_CONFIG:+--config "$SPECTRA_CONFIG"} \
    --out "${SPECTRA_OUT:-runs/$SLURM_JOB_ID-${SLURM_RESTART_COUNT:-0}}" \
    --nnodes "$SLURM_JOB_NUM_NODES" \
    --nproc-per-node "${RANKS_PER_HOST:-gpu}" \
    --rdzv-backend c10d \
    --rdzv-endpoint "$first_host:${RDZV_PORT:-29500}" \
    --rdzv-id "$SLURM_JOB_ID" \
    "$@"
