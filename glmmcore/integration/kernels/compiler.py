"""python -m glmmcore.integration.kernels.compiler FINGERPRINT FILE FAMILY DEPTH [--show]

It writes a sweep's machine code, or its LLVM text, to the file. DEPTH counts the nested terms, or for a
FAMILY that ends in -grid, the effects.
It runs as a process of its own, so that numba's settings and the user's cannot disturb each other.
"""

import os
import sys
from pathlib import Path
from typing import Any

import llvmlite.binding as llvm

from glmmcore.integration.kernels.cache import ENTRY, fingerprint, link, target_machine


def optimised_module(family: str, depth: int) -> Any:
    """The LLVM module that has the sweep as one self-contained function."""
    for name in [name for name in os.environ if name.startswith("NUMBA_")]:
        del os.environ[name]
    os.environ.update(NUMBA_OPT="0", NUMBA_LOOP_VECTORIZE="0", NUMBA_DISABLE_JIT="0")
    from glmmcore.integration.kernels.slopes import compile_grid
    from glmmcore.integration.kernels.sweeps import compile_sweep

    compile_kernel = compile_grid if family.endswith("-grid") else compile_sweep
    compiled = compile_kernel(family.removesuffix("-grid"), depth)
    module = llvm.parse_assembly(compiled.inspect_llvm())
    module.get_function(compiled.native_name).name = ENTRY
    for symbol in (*module.functions, *module.global_variables):
        if not symbol.is_declaration and symbol.name != ENTRY:
            symbol.linkage = "internal"
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    # The long loops are on lanes already. The others run a few times, and these would only lengthen them.
    options.loop_unrolling = options.loop_vectorization = options.loop_interleaving = False
    passes = llvm.create_pass_builder(target_machine(), options)
    passes.getModulePassManager().run(module, passes)
    needed = {
        function.name
        for function in module.functions
        if function.is_declaration and not function.name.startswith("llvm.")
    }
    if foreign := needed - {"exp", "expm1", "log", "sqrt"}:
        raise RuntimeError(
            f"A kernel can raise or allocate, so it would not run without numba: {sorted(foreign)}"
        )
    return module


def main(expected: str, path: str, family: str, depth: str, *flags: str) -> None:
    """Compile a sweep and write it to `path`, if this copy of the source has the `expected` fingerprint."""
    if fingerprint() != expected:
        sys.exit("the compiler found another copy of glmmcore or of llvmlite")
    module = optimised_module(family, int(depth))
    code = target_machine().emit_object(module)
    link(code)  # LLVM answers a fault with an abort, which had better end this process than the user's
    Path(path).write_bytes(str(module).encode() if "--show" in flags else code)


if __name__ == "__main__":
    main(*sys.argv[1:])
