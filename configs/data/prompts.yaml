name: prompts # for a text-to-image pipeline, whose own images stand in for data
root: null # a file with a prompt on each line, or a table with a column of them
