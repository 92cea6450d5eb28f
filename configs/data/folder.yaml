name: folder
root: null
