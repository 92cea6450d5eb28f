# rfdistill report: gather several runs in one table and one page.
defaults:
  - launch
  - _self_

runs: ??? # the folder to search for runs
out: ${runs} # where to write the report
