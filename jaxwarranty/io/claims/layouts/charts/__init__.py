"""Nevada charts: the units shipped in each period, and how many came back in each later one."""
