"""Holding the libraries to AVX2, which is what most processors have, and saying what they use."""

import os

# Each library reads its variable once, so they are set before any is imported. Processes that a
# benchmark starts inherit them.
_AVX2 = {
    "NUMBA_CPU_NAME": "znver3",
    "NUMBA_CPU_FEATURES": "+avx2,+fma,+avx,+sse4.2,+bmi,+bmi2,+f16c",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
}


def has_avx2() -> bool:
    from llvmlite import binding

    return bool(binding.get_host_cpu_features().get("avx2"))


def hold_to_avx2() -> None:
    os.environ.update(_AVX2)


def instructions() -> str:
    """As the libraries report them, and not as they were asked."""
    import torch
    from numba.core.registry import cpu_target

    from pnpd_torch.priors.blocks import has_bfloat16

    _, name, features = cpu_target.target_context.codegen().magic_tuple()
    widest = next((each for each in ("avx512f", "avx2") if f"+{each}" in features), "generic")
    return (
        f"torch for {torch.backends.cpu.get_cpu_capability()}, Numba for {name} ({widest}), "
        f"networks in {'bfloat16' if has_bfloat16() else 'float32'}"
    )
