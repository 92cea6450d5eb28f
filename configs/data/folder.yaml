name: folder
root: null # your images: a folder, an archive or a file of arrays
