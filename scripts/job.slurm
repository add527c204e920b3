#!/bin/bash
# sbatch scripts/job.slurm CASE.toml OUT
# A job that is stopped goes on from its finished measurements when it is queued again.
#SBATCH --job-name=spindoctor-fx
#SBATCH --nodes=1
#SBATCH --ntasks-per-node=32
#SBATCH --mem-per-cpu=4G
#SBATCH --time=04:00:00
#SBATCH --requeue
set -euo pipefail

# With IMAGE=spindoctor-fx.sif the container is used; without, the checkout's own environment.
if [ -n "${IMAGE:-}" ]; then
    program=(apptainer exec "$IMAGE" spindoctor-fx)
else
    program=("${SLURM_SUBMIT_DIR}/.venv/bin/spindoctor-fx")
fi

# Both have MPICH, which speaks PMI-2 to Slurm.
srun --mpi=pmi2 "${program[@]}" run "$1" -o "$2"
