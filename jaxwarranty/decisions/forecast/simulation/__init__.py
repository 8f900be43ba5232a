"""The forecast by simulation: for models that the recurrence does not treat, and as its check."""
