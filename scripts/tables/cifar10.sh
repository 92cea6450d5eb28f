#!/usr/bin/env bash
# The paper's CIFAR-10 table, with its fine-tuning baseline.
. "$(dirname "$0")/common.sh"

table cifar10 run "experiment=cifar10$suffix" scale=0.75
