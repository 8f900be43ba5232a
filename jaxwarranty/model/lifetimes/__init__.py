"""When a new item fails."""
