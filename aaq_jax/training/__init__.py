"""Algorithm 1 as pure, plain JAX: one step, one run (`train`), and a run's log (`simulate`)."""
