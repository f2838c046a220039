"""Reading and rewriting the operations of a function that JAX has traced."""
