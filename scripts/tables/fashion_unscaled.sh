#!/usr/bin/env bash
# The unscaled row of the paper's table on teacher quality. From the teacher's weights, the student could not move.
. "$(dirname "$0")/common.sh"

table fashion-unscaled run "experiment=fashion_mnist$suffix" scale=1 student.init=scratch "eval.methods=[pd]"
