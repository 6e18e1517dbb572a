"""Reading tables, and writing and reading the files that aaq-jax stores."""
