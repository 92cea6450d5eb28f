name: none # the teacher's own samples stand in for data
root: null
