"""A claims file joined to a sales file, which supplies the survivors."""
