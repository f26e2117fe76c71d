"""The model as pure JAX: book, projection, draws, clocks and impact."""
