"""Compile the CPU kernels for processors that this machine is not. bench/assembly.py uses this too."""

from typing import NamedTuple

import numpy as np
import pytest
from llvmlite import binding, ir

import gpu_wismc as wm
from gpu_wismc.backends.cpu.staging import Array, Target, Value, compiler
from gpu_wismc.backends.cpu.staging.frame import emitting
from gpu_wismc.backends.cpu.staging.values import llvm_type
from gpu_wismc.stats.extremes import Extremes


class Processor(NamedTuple):
    triple: str
    name: str
    features: str


PROCESSORS = {
    "avx512": Processor("x86_64-unknown-linux-gnu", "skylake-avx512", "+avx2,+avx512f,+avx512bw"),
    "avx2": Processor("x86_64-unknown-linux-gnu", "haswell", "+avx2"),
    "neon": Processor("aarch64-unknown-linux-gnu", "neoverse-n1", "+neon"),
}


def kernels_of(model):
    """Each kernel that the model's jobs use, by name, with the arguments of its first call."""
    calls, dispatcher = {}, compiler._dispatcher

    def noting(name):
        def run(*arguments):
            function = compiler._variants[name].function
            calls.setdefault(function.func.__name__.lstrip("_"), (function, arguments))
            dispatcher(name)(*arguments)

        return run

    stats = {"acf": wm.ACF(5), "fpt": wm.FPT(1.002, [1, 9]), "extremes": Extremes(np.array([20]))}
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(compiler, "_dispatcher", noting)
        for n_paths in (1, 64):
            wm.ensemble(model, n_paths, 20, stats, seed=1, backend="numba", threads=1, keep="summary")
        wm.ensemble(model, 1, 40_000, {"acf": wm.ACF(2000, "returns")}, seed=1, backend="numba")
        wm.simulate(model, 100, 400, seed=1, backend="numba").prices()
        wm.forecast(model, 5, 3000, seed=1, backend="numba")
    return calls


def assembly(function, arguments, processor):
    binding.initialize_all_targets()
    binding.initialize_all_asmprinters()
    module, int64 = ir.Module(), ir.IntType(64)
    module.triple = processor.triple
    kinds = []
    for argument in arguments:
        if isinstance(argument, np.ndarray):
            kinds += [llvm_type(argument.dtype).as_pointer(), *[int64] * argument.ndim]
        elif argument is not None:
            kinds.append(llvm_type(np.asarray(argument).dtype))
    entry = ir.Function(module, ir.FunctionType(ir.VoidType(), kinds), "kernel")
    builder, parameters = ir.IRBuilder(entry.append_basic_block()), iter(entry.args)

    def stand_in(argument):
        if isinstance(argument, np.ndarray):
            return Array(next(parameters), argument.dtype, tuple(Value(next(parameters), "i8") for _ in argument.shape))
        return None if argument is None else Value(next(parameters), np.asarray(argument).dtype)

    with emitting(builder, Target.of(processor.features)):
        function(*map(stand_in, arguments))
    builder.ret_void()
    machine = binding.Target.from_triple(processor.triple).create_target_machine(processor.name, processor.features)
    parsed = binding.parse_assembly(str(module))
    passes = binding.create_pass_builder(machine, binding.create_pipeline_tuning_options(3))
    passes.getModulePassManager().run(parsed, passes)
    return machine.emit_assembly(parsed)
