#!/usr/bin/env bash
# Ours, not the paper's: whether the gain of improve shrinks as the teacher is trained longer.
. "$(dirname "$0")/common.sh"

if [ "$size" = cpu ]; then
  table improve-by-training improve teacher.steps=150,600,2400 improve.budget=390000
else
  table improve-by-training improve experiment=cifar10 improve=large teacher.steps=50000,150000,400000 \
    "eval.features=[inception,dinov2]"
fi
