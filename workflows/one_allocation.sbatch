#!/usr/bin/env bash
# Both levels in one job: sbatch one_allocation.sbatch BIDS_DIR OUT_DIR [flags]
# With OURS_NEURO_IMAGE set, that Apptainer image is run. With LEVEL=participant, an array's task
# takes the participant of its number.
#SBATCH --job-name=ours-neuro --cpus-per-task=2 --mem=4G --time=04:00:00
set -euo pipefail
bids=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
shift 2

command=(ours-neuro)
if [[ -n ${OURS_NEURO_IMAGE:-} ]]; then
    command=(apptainer run --cleanenv --bind "$bids:$bids:ro" --bind "$out" "$OURS_NEURO_IMAGE")
fi
if [[ ${LEVEL:-} == participant ]]; then
    people=("$bids"/sub-*/)
    set -- "$@" --participant-label "$(basename "${people[SLURM_ARRAY_TASK_ID]}")"
fi
exec "${command[@]}" "$bids" "$out" "${LEVEL:-group}" --nprocs "${SLURM_CPUS_PER_TASK:-1}" "$@"
