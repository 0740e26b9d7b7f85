#!/usr/bin/env bash
# Submit one Slurm array task per subject, and then the group level.
set -euo pipefail

usage() {
    cat >&2 <<'TEXT'
usage: mcbts-slurm.sh [-s SBATCH_OPTION]... [-p LABEL]... BIDS_DIR OUTPUT_DIR COMMAND... [-- OPTION...]

  COMMAND   what starts mcbts, such as: mcbts
                                    or: apptainer run --cleanenv --bind /data mcbts.sif
            It must see BIDS_DIR and OUTPUT_DIR at the same paths as this script does.
  OPTION    passed to both levels, such as: --pooling off --group-by group
  -s        passed to sbatch, such as: -s --partition=short -s --mem=8G
            (default: 2 CPUs, 4 GB and 30 minutes for each job)
  -p        this subject only; may be repeated (default: all)

Prints the id of the group job, which runs even if some subjects fail.
TEXT
    exit 64
}
fail() {
    echo "mcbts-slurm.sh: $2" >&2
    exit "$1"
}

resources=()
subjects=()
while getopts s:p: flag; do
    case $flag in
        s) resources+=("$OPTARG") ;;
        p) subjects+=("sub-${OPTARG#sub-}") ;;
        *) usage ;;
    esac
done
shift $((OPTIND - 1))

# A default is added only if neither -s nor Slurm's environment has a say in it: sbatch refuses
# --mem beside --mem-per-cpu, and lets an option overrule the environment.
given=" ${resources[*]-} ${!SBATCH_*} "
[[ $given =~ \ (--mem([=\ ]|-p)|SBATCH_MEM_PER_) ]] || resources+=(--mem=4G)
[[ $given =~ \ (--cpus-per-|-c) ]] || resources+=(--cpus-per-task=2)
[[ $given =~ \ (--time[=\ ]|-t|SBATCH_TIMELIMIT) ]] || resources+=(--time=00:30:00)
(($# >= 3)) || usage
[[ -d $1 ]] || fail 66 "$1: BIDS_DIR is not a folder."
# Absolute, but with links kept: a container is given the paths as the user knows them.
absolute() { realpath -ms -- "$([[ $1 == /* ]] || printf '%s/' "$PWD")$1"; }
bids=$(absolute "$1")
output=$(absolute "$2")
real_bids=$(realpath -- "$1")
real_output=$(realpath -m -- "$2")
[[ $bids -ef $real_bids ]] || bids=$real_bids # as when .. follows a link
[[ $(realpath -m -- "$output") == "$real_output" ]] || output=$real_output
[[ $real_output != "$real_bids" && $real_output != "$real_bids"/sub-* ]] ||
    fail 64 "OUTPUT_DIR is the input. Choose another."
shift 2

command=()
while (($#)) && [[ $1 != -- ]]; do
    command+=("$1")
    shift
done
((${#command[@]})) || usage
options=("${@:2}")
[[ " ${options[*]-} " != *" --participant"[-_]label* ]] || fail 64 "choose subjects with -p."

if ((${#subjects[@]} == 0)); then
    for folder in "$bids"/sub-*/; do
        [[ -d $folder ]] || fail 18 "$bids: holds no sub-* folder."
        subjects+=("$(basename "$folder")")
    done
fi

# A job script: the level's command line, and then any further words as they are to be expanded.
job() {
    echo '#!/usr/bin/env bash'
    printf '%q ' exec "${command[@]}" "$bids" "$output" "$1" ${options[@]+"${options[@]}"}
    echo '--nprocs "${SLURM_CPUS_PER_TASK:-1}"' "${2-}"
}

mkdir -p "$output/logs"
logs=${output//%/%%}/logs
largest_array=$(scontrol show config | awk '$1 == "MaxArraySize" { print $3 }')
largest_array=${largest_array:-1000}
dependency=afterany # with afterok, one failed subject would leave the group job pending for ever
for ((first = 0; first < ${#subjects[@]}; first += largest_array)); do
    batch=("${subjects[@]:first:largest_array}")
    # The subjects are the script's arguments, so that folders added later cannot shift them.
    array=$(sbatch --parsable --job-name=mcbts --array="0-$((${#batch[@]} - 1))" \
        --output="$logs/slurm-%A_%a.out" ${resources[@]+"${resources[@]}"} /dev/stdin "${batch[@]}" \
        <<<"$(job participant '--participant-label "${@:SLURM_ARRAY_TASK_ID+1:1}"')")
    dependency+=":${array%%;*}"
    echo "Submitted ${#batch[@]} subjects as job ${array%%;*}" >&2
done
group=$(sbatch --parsable --job-name=mcbts-group --dependency="$dependency" \
    --output="$logs/slurm-%j.out" ${resources[@]+"${resources[@]}"} <<<"$(job group)")
echo "${group%%;*}"
