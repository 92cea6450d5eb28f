"""Readers for each container of images. Folders and archives hold `DataFile`s, and those hold `ImageRecord`s."""
