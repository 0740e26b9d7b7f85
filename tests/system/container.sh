#!/usr/bin/env bash
# Build the real Dockerfile, and run the whole chain as a stranger on a read-only root with no network.
#
# With no Docker engine this needs root and Debian's buildah, crun, charliecloud-runtime and, unless
# BASE_IMAGE names an image that buildah can get, podman and mmdebstrap.
set -euo pipefail
cd "$(dirname "$0")/../.."

scratch=$(mktemp -d)
trap 'rm -rf "$scratch"; [[ -z ${working-} ]] || buildah rm "$working" >/dev/null' EXIT
cp -r bids_examples "$scratch/in"
cp tests/acquisition/dicom/exports.py "$scratch/in"
mkdir -m 777 "$scratch/out" "$scratch/tmp"
chmod -R a+rX "$scratch"
stranger=54321
build=(--tag localhost/mcbts:test --build-arg "FETCH_TEMPLATES=${FETCH_TEMPLATES:-false}")
[[ -z ${BASE_IMAGE-} ]] || build+=(--build-arg "BASE_IMAGE=$BASE_IMAGE")

if docker info >/dev/null 2>&1; then
    docker build "${build[@]}" .
    echo "Image size: $(($(docker image inspect -f '{{.Size}}' localhost/mcbts:test) / 1000000)) MB"
    stranger=$(id -u) # so that we can remove what it writes
    ((stranger)) || stranger=54321
    entry_point=$(docker image inspect -f '{{index .Config.Entrypoint 0}}' localhost/mcbts:test)
    execute() {
        docker run --rm --read-only --network none --user "$stranger:$stranger" --tmpfs /tmp \
            -v "$scratch/in:/mnt/0:ro" -v "$scratch/out:/mnt/1" --entrypoint "$1" \
            localhost/mcbts:test "${@:2}"
    }
else
    if [[ -z ${BASE_IMAGE-} ]]; then
        if ! buildah inspect --type image localhost/mcbts-base >/dev/null 2>&1; then
            sources=$(find /etc/apt/sources.list /etc/apt/sources.list.d/debian.sources -size +0 2>/dev/null | head -1 || true)
            mmdebstrap --variant=minbase --include=python3,python3-venv,ca-certificates \
                bookworm "$scratch/base.tar" ${sources:+"$sources"}
            podman import "$scratch/base.tar" localhost/mcbts-base
        fi
        build+=(--pull-never --build-arg BASE_IMAGE=localhost/mcbts-base)
    fi
    [[ -z ${PIP_CERT-} ]] || build+=(-v "$PIP_CERT:/run/ca.crt:ro" --build-arg PIP_CERT=/run/ca.crt)
    buildah build --isolation chroot "${build[@]}" .

    inspect() { buildah inspect --type image --format "$1" localhost/mcbts:test; }
    working=$(buildah from --pull-never localhost/mcbts:test)
    cp -a "$(buildah mount "$working")" "$scratch/root"
    mkdir -p "$scratch/root/mnt/"{0,1}
    echo "Image size: $(du -s --apparent-size --block-size=1000000 "$scratch/root" | cut -f1) MB"
    mapfile -t environment < <(inspect '{{range .OCIv1.Config.Env}}{{println .}}{{end}}' | grep .)
    entry_point=$(inspect '{{index .OCIv1.Config.Entrypoint 0}}')
    # ch-run mounts the image read-only, as Apptainer does.
    execute() {
        unshare --net setpriv --reuid "$stranger" --regid "$stranger" --clear-groups \
            env -i USER=stranger TMPDIR="$scratch/tmp" "$(command -v ch-run)" --no-passwd \
            -b "$scratch/in:/mnt/0" -b "$scratch/out:/mnt/1" "$scratch/root" -- \
            /usr/bin/env -i "${environment[@]}" "$@"
    }
fi
run() { execute "$entry_point" "$@"; }

test "$(run --version | grep -oE '[0-9]+(\.[0-9]+)+')" = "$(sed -n 's/^version: //p' CITATION.cff)"
if run /mnt/0/knee /opt/mcbts/output participant; then
    echo "The image's root can be written" >&2
    exit 1
fi
run /mnt/0/brain /mnt/1/brain participant
run /mnt/0/brain /mnt/1/brain group
run /mnt/0/knee /mnt/1/knee participant --derivatives /mnt/0/knee/derivatives/cartilage
run /mnt/0/knee /mnt/1/knee group

execute python -B -c "
import sys; from pathlib import Path; sys.path.append('/mnt/0'); import exports
exports.write_dicom(Path('/mnt/1/dicom'), exports.read_scans(Path('/mnt/0/brain')).values(), 'xa')"
execute mcbts-tools import /mnt/1/dicom /mnt/1/imported --participant-label 01 --protocol brain
run /mnt/1/imported /mnt/1/unused participant --dry-run

execute mcbts-tools sequence /mnt/1/seq --protocol brain-fast --matrix 32 28 24 --calibration 12
execute mcbts-tools phantom /mnt/1/raw --sequence /mnt/1/seq --coils 8 --noise 0.0005 --raw-format twix
execute mcbts-tools import /mnt/1/raw /mnt/1/reconstructed --participant-label 01 --sequence /mnt/1/seq
run /mnt/1/reconstructed /mnt/1/chain participant

for result in brain/{sub-01.html,sub-02/anat/sub-02_desc-nnls_MWFmap.nii.gz,group.html} knee/group.html \
    seq/sequence.html chain/sub-01.html; do
    test -s "$scratch/out/$result"
    test "$(stat -c %u "$scratch/out/$result")" = "$stranger"
done
grep -q genu "$scratch/out/brain/group/summary.tsv"
grep -q patella "$scratch/out/knee/group/summary.tsv"
if [[ -n ${working-} ]]; then
    # The kernels compiled during the build were copied, and none was compiled again.
    for kernels in "$scratch/tmp/mcbts-cache-$stranger"/kernels-*; do
        diff -r "$scratch/root/opt/mcbts/kernels/${kernels##*/}" "$kernels"
    done
fi
echo "The container test passed"
