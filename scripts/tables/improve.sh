#!/usr/bin/env bash
# Ours, not the paper's: a Fashion-MNIST teacher improved for 4 network calls, and scored by FD in three
# feature extractors (the judges).
. "$(dirname "$0")/common.sh"

if [ "$size" = cpu ]; then
  sizes=(improve.budget=175000 "eval.features=[classifier,timm/resnet18.a1_in1k@64,dinov2@56]"
    eval.samples=1000 eval.reference=3000)
else
  sizes=(improve=large)
fi
table improve improve "experiment=fashion_mnist$suffix" eval.nfe=4 teacher.nfe=32 "improve.curve=[16]" "${sizes[@]}"
