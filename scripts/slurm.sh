#!/usr/bin/env bash
# sbatch scripts/slurm.sh CONFIG RUN [FLAGS...]
# One task for each GPU; exframe reads the counts from SLURM. A requeued job goes on from where it was stopped.
#SBATCH --job-name=exframe
#SBATCH --nodes=2
#SBATCH --ntasks-per-node=4
#SBATCH --gpus-per-node=4
#SBATCH --cpus-per-task=5
#SBATCH --time=12:00:00
#SBATCH --requeue
set -euo pipefail

config=${1:?give a config} run=${2:?give a run folder}
shift 2
# All nodes must see the run folder and the prepared stores.
export EXFRAME_CACHE=${EXFRAME_CACHE:-$PWD/runs/cache}

srun exframe fit --config "$config" --config multi-gpu --out "$run" --resume "$@"
srun exframe test "$run"
