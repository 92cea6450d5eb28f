#!/usr/bin/env bash
# The paper's CIFAR-10 sweep over scales, which it scores with 3,000 samples.
. "$(dirname "$0")/common.sh"

[ "$size" = cpu ] || overrides=(eval.samples=3000 "$@")
table cifar10-sweep run "experiment=cifar10$suffix" scale=0.55,0.65,0.75,0.85 "eval.methods=[pd,finetune]"
