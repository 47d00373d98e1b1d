"""The Laplace approximation of a joint density that is stated in JAX, as a sum of sparse pieces."""
