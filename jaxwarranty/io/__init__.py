"""Study files, claims tables, plots and the report."""
