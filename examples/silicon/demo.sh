#!/usr/bin/env bash
# The whole product on silicon: label, train, export, LAMMPS on two ranks, OpenMM.
# Usage: demo.sh FOLDER [MINUTES OF TRAINING] [STEPS OF DYNAMICS] [KEY=VALUE ...]
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
minutes=${2:-0.5} steps=${3:-1000}
mkdir -p "$1" && cd "$1"

printf '\n== Labelling frames with the Stillinger-Weber potential\n'
python "$here/label_frames.py" train.xyz 1 &
python "$here/label_frames.py" test.xyz 2
wait $!

printf '\n== Training PACE\n'
mlip train "$here/pace.yaml" "training.max_minutes=$minutes" "${@:4}" --overwrite

printf '\n== Exporting\n'
mlip-deploy build run -o model.pt

printf '\n== LAMMPS on two ranks\n'
mpirun -np 2 lmp -in "$here/../lammps/in.nve" -var steps "$steps" >lammps.out || { tail lammps.out; exit 1; }
grep -A3 '^pair_style mlip:' lammps.out
grep '^Performance' lammps.out | tail -n 1
grep '^NVE' lammps.out

printf '\n== OpenMM\n'
python "$here/run_openmm.py" model.pt final.dump $((steps / 3))

printf '\nThe model is %s\nThe report is %s\n' "$PWD/model.pt" "$PWD/run/report.html"
