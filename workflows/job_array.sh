#!/usr/bin/env bash
# A job per participant, then the group job: job_array.sh BIDS_DIR OUT_DIR [flags]
# Prints the group job's id. It runs even if a participant failed, and redoes what is missing.
set -euo pipefail
job="$(dirname "$0")/one_allocation.sbatch"
count=$(LEVEL=count bash "$job" "$@")
array=$(LEVEL=participant sbatch --parsable --cpus-per-task=1 --array="0-$((count - 1))" "$job" "$@")
LEVEL=group sbatch --parsable --dependency="afterany:${array%%;*}" "$job" "$@"
