"""A fleet's histories as a pytree, and a model replayed through them."""
