"""Reading claims files."""
