"""All that is written for the XLA compiler's sake. It changes speed, never a result.

`portable`, `indexing` and `tables` use JAX's public operations alone, and any code may use them.
The others rest on how XLA compiles, and only `sweeps` may.
"""
