#!/usr/bin/env bash
# Run a study's flow as a small job, which then asks for its workers as its [cluster] table says:
#
#     sbatch deploy/slurm.sbatch deploy/studies/slurm.toml --out study.zarr
#
# Submit it from the environment where panelcube is installed. Submitting it again resumes.
#SBATCH --job-name=panelcube
#SBATCH --cpus-per-task=2
#SBATCH --mem=4G
#SBATCH --time=24:00:00
#SBATCH --requeue
#SBATCH --signal=B:TERM@60
set -euo pipefail

# The workers' jobs would inherit this one's limits on memory and cores.
unset SLURM_MEM_PER_NODE SLURM_MEM_PER_CPU SLURM_CPUS_PER_TASK SLURM_TRES_PER_TASK

# Prefect's own database is SQLite, which a network file system may not lock.
[[ -n "${PREFECT_API_URL:-}" ]] || set -- "$@" --direct
exec panelcube run "$@"
