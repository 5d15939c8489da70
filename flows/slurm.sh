#!/usr/bin/env bash
# Runs a flow on a cluster:  sbatch slurm.sh land.yaml survey=north
# If the job is killed or runs out of time, submit the same command again to resume.
#SBATCH --job-name=flowcore
#SBATCH --nodes=4
#SBATCH --ntasks-per-node=32
#SBATCH --cpus-per-task=1
#SBATCH --mem-per-cpu=2G
#SBATCH --time=04:00:00
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

# Load the cluster's MPI and activate the environment that has flowcore, for example:
#   module load openmpi
#   . "$HOME/flowcore/.venv/bin/activate"

# Every node must see the scratch folder, and it must outlive the job. The default is beside the output.
#   export FLOWCORE_SCRATCH="$SCRATCH/flowcore"

# Unless the cluster or SLURM_MPI_TYPE names an MPI plugin, take the one that the library speaks.
default=$(scontrol show config | awk '$1 == "MpiDefault" { print $3 }')
if [[ -z ${SLURM_MPI_TYPE:-} && $default =~ ^(none|\(null\))$ ]]; then
  python=$(dirname "$(realpath "$(command -v flowcore)")")/python
  [[ -x $python ]] || python=python3
  case $("$python" -m mpi4py --mpi-lib-version 2>&1 | tr -d '\0') in
    *"Open MPI"*) export SLURM_MPI_TYPE=pmix ;;
    *) export SLURM_MPI_TYPE=pmi2 ;;
  esac
fi

srun --kill-on-bad-exit=1 flowcore run "$@"
