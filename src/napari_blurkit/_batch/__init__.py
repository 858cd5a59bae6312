"""Running a catalogue function on many files, for the shell and the Batch dock alike."""
