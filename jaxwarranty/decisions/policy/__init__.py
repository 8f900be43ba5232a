"""The cheapest repair for every state."""
