#!/bin/bash
# One night of HERA, from its configuration to one calfits file for each raw file.
# Submit with: sbatch runs/slurm_night.sh run.toml results cal
# If the job runs out of time, submit the same line again: it resumes.
#SBATCH --job-name=bayescal-night
#SBATCH --ntasks=64
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=16G
#SBATCH --time=24:00:00
#SBATCH --requeue
set -euo pipefail

# Load here the MPI module that mpi4py was built with.
source "${VENV:-.venv}/bin/activate"
srun bayescal-ns run "$1" --output "$2" --quick --models "${MODEL:-free_beta}"
bayescal-ns gains "$2" --output "$3/{stem}.calfits" --quality chi2 --overwrite
