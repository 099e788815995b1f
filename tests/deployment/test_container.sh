#!/usr/bin/env bash
# Build the Dockerfile on a bootstrapped base, and run both levels in it. Needs root on Debian.
set -euo pipefail
command -v buildah >/dev/null && command -v debootstrap >/dev/null ||
    { apt-get update -qq; apt-get install -y -qq buildah debootstrap; }
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
chmod 755 "$scratch"
export BUILDAH_ISOLATION=chroot
build() { buildah --storage-driver vfs --root "$scratch/store" --runroot "$scratch/run" "$@"; }

mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Codename: bookworm' | sed -n 1p)
debootstrap --variant=minbase --include=python3-venv,ca-certificates bookworm "$scratch/base" "$mirror" >/dev/null
# The base reaches the package index as this machine does.
cp /etc/ssl/certs/ca-certificates.crt "$scratch/base/etc/ssl/certs/"
printf '[global]\ncert = /etc/ssl/certs/ca-certificates.crt\n' >"$scratch/base/etc/pip.conf"
base=$(build from scratch)
build add -q "$base" "$scratch/base" /
build commit -q --rm "$base" base
build bud -q --pull-never --build-arg BASE=localhost/base -f docker/Dockerfile -t ours-neuro .

.venv/bin/python bids_examples/make_examples.py "$scratch/in"
mkdir -m 777 "$scratch/out"
container=$(build from --pull-never localhost/ours-neuro)
for level in participant group; do
    build run --user 4321:4321 --env HOME=/in -v "$scratch/in:/in:ro" -v "$scratch/out:/out" "$container" -- \
        ours-neuro /in/fmriprep /out "$level" --n-splits 50
done
grep -qP '^sub-03_ses-2\S+\toutlier' "$scratch"/out/group/*_outliers.tsv
test -s "$scratch"/out/*report.html
echo "The container found the planted fault."
