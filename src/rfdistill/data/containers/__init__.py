"""One file for each container of images. Folders and archives hold members, and members hold records."""
