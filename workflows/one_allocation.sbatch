#!/usr/bin/env bash
# Both levels in one job: sbatch one_allocation.sbatch BIDS_DIR OUT_DIR [flags]
# With OURS_NEURO_IMAGE set, that Apptainer image is run. With LEVEL=participant, an array's task
# takes the participant of its number; LEVEL=count prints how many there are.
#SBATCH --job-name=ours-neuro --cpus-per-task=2 --mem=4G --time=04:00:00
set -euo pipefail
bids=$(realpath "$1")
mkdir -p "$2"
out=$(realpath "$2")
shift 2

# Part the participants from the other flags, and find what a container must be shown.
people=() flags=() binds=() flag= cores=(--nprocs "${SLURM_CPUS_PER_TASK:-1}")
[[ $bids != */derivatives/* ]] || binds+=(--bind "${bids%/derivatives/*}:${bids%/derivatives/*}:ro")
binds+=(--bind "$bids:$bids:ro" --bind "$out")
for word in "$@"; do
    value=$word
    if [[ $word == -* ]]; then
        flag=${word%%=*} value=
        [[ $word != *=* ]] || value=${word#*=}
    fi
    if [[ $flag == --participant[-_]label ]]; then
        [[ -z $value ]] || people+=("$value")
        continue
    fi
    flags+=("$word")
    [[ $flag != --nprocs ]] || cores=()
    if [[ -n $value && ($flag == -w || $flag == --work-dir) ]]; then
        mkdir -p "$value"
        binds+=(--bind "$(realpath -s "$value")")
    elif [[ -f $value ]]; then
        binds+=(--bind "$(realpath -s "$value"):$(realpath -s "$value"):ro")
    fi
done
if ((${#people[@]} == 0)); then
    for folder in "$bids"/sub-*/; do people+=("$(basename "$folder")"); done
fi

command=(ours-neuro)
if [[ -n ${OURS_NEURO_IMAGE:-} ]]; then
    command=(apptainer run --cleanenv "${binds[@]}" "$OURS_NEURO_IMAGE")
fi
case ${LEVEL:-} in
count) exec echo "${#people[@]}" ;;
participant) set -- ${flags[@]+"${flags[@]}"} --participant-label "${people[SLURM_ARRAY_TASK_ID]}" ;;
esac
exec "${command[@]}" "$bids" "$out" "${LEVEL:-group}" ${cores[@]+"${cores[@]}"} "$@"
