#!/bin/bash
# sbatch job.slurm, after 'mlip build-plugin lmp -o $HOME/mlip-plugin' as in docs/clusters.md.
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=128
#SBATCH --cpus-per-task=1
#SBATCH --time=04:00:00
# For GPUs, one rank for each: --ntasks-per-node=4 --gpus-per-node=4

module load lammps  # the one that the plugin was built for, with its MPI
export LAMMPS_PLUGIN_PATH="$HOME/mlip-plugin"
export OMP_NUM_THREADS="$SLURM_CPUS_PER_TASK"

# Every rank reads the model. With many, a copy on each node spares the shared file system.
sbcast --force model.pt "/tmp/model.$SLURM_JOB_ID.pt"
srun --cpu-bind=cores lmp -in in.melt -var model "/tmp/model.$SLURM_JOB_ID.pt"
