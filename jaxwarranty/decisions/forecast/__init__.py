"""A fleet's claims and cost to come."""
