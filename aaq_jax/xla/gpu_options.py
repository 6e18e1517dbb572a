"""Options for XLA's GPU compiler. Other back ends ignore them."""

from typing import TypeAlias

CompilerOptions: TypeAlias = dict[str, str | int]

DETERMINISTIC: CompilerOptions = {
    "xla_gpu_deterministic_ops": True,
    # Kernels that are chosen by timing round differently from one process to the next.
    "xla_gpu_autotune_level": 0,
    # Under the first option XLA can use none of Triton's products, but it would still form them.
    "xla_gpu_enable_triton_gemm": False,
}

LOOPS_IN_GRAPH: CompilerOptions = {
    # The whole list, since "+WHILE" is refused as a compiler option.
    "xla_gpu_enable_command_buffer": (
        "FUSION,CONDITIONAL,WHILE,CUSTOM_CALL,CUBLAS,CUBLASLT,DYNAMIC_SLICE_FUSION"
    ),
    "xla_gpu_graph_min_graph_size": 1,
}
"""One CUDA graph holds the loops too. Otherwise the host launches a graph for each step."""

UNROLLED_IN_GRAPH: CompilerOptions = LOOPS_IN_GRAPH | {"xla_gpu_command_buffer_unroll_loops": True}
"""The same, with the steps of a block written out, so that the device tests no condition."""
