"""Everything that exists only so that the files of an earlier release still open and resume."""
