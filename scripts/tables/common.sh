# Sourced by each table's script, whose arguments are: cpu|gpu [Hydra overrides].
set -euo pipefail

size=${1:-}
case $size in
  cpu) suffix=_cpu launcher=() ;;
  gpu) suffix= launcher=(hydra/launcher=slurm) ;;
  *) echo "usage: $0 cpu|gpu [overrides, such as hydra.launcher.partition=NAME]" >&2; exit 2 ;;
esac
shift
overrides=("$@")

# table NAME COMMAND OVERRIDE...: run the jobs into runs/NAME-SIZE or the user's out, and write one report there.
table() {
  local out=runs/$1-$size command=$2 override
  shift 2
  for override in ${overrides[@]+"${overrides[@]}"}; do
    [[ $override != out=* ]] || out=${override#out=}
  done
  rfdistill "$command" -m ${launcher[@]+"${launcher[@]}"} "$@" ${overrides[@]+"${overrides[@]}"} "out=$out"
  # A single job writes its own report.
  [ -e "$out/run.json" ] || rfdistill report "runs=$out"
}
