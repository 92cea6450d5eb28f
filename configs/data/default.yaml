# The digits, for a teacher that is trained here. A loaded one needs data=…, unless it lies in the run that trained it.
name: ${if_loaded:null,digits}
root: null
