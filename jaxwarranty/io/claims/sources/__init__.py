"""Files, archives and data frames, each read into the same table of text."""
