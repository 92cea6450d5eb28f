name: digits
root: null
