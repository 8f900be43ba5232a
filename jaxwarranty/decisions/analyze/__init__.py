"""From an export to a reserve: choosing a model, testing it on the past, and forecasting."""
