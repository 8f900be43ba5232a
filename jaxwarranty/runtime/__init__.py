"""Where programs are compiled, stored and run."""
