#!/usr/bin/env bash
# The paper's Fashion-MNIST stress test.
. "$(dirname "$0")/common.sh"

table fashion-stress run "experiment=fashion_mnist$suffix" scale=0.35
