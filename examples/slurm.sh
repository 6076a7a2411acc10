#!/usr/bin/env bash
#SBATCH --job-name=kappa
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=1
#SBATCH --cpus-per-task=32
#SBATCH --time=01:00:00
#SBATCH --requeue

# One rank a node, because each holds the phonons of the whole mesh. If the job is cut short,
# submit it again: it continues from its checkpoint.
set -euo pipefail
export OMP_NUM_THREADS=$SLURM_CPUS_PER_TASK RAYON_NUM_THREADS=$SLURM_CPUS_PER_TASK

srun --cpus-per-task="$SLURM_CPUS_PER_TASK" phono3py-pcp phono3py.yaml \
    --mesh 60 60 60 --br --ts 300 --pcp-rank auto --fc4 fc4.hdf5
