"""The layouts in which field data are kept, each read into the same rows."""
