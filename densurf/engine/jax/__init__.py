"""The JAX backend. Importing its modules imports JAX."""
