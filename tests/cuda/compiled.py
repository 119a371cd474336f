"""Compiling what a launch would run, without a GPU, and reading the compiler's report."""

import re
import subprocess
import tempfile


class Builder:
    """Stands for a kernel, and compiles the variant that Triton picks for a launch."""

    def __init__(self, kernel, capability):
        from triton.backends.compiler import GPUTarget

        self.kernel, self.target = kernel, GPUTarget("cuda", capability, 32)

    def __getitem__(self, grid):
        return self.build

    def variant(self, *arguments, **constants):
        """The type of each argument, and its value or alignment if the code depends on that."""
        from triton.compiler import make_backend
        from triton.runtime.jit import create_function_from_signature

        kernel, compiler = self.kernel, make_backend(self.target)
        bind = create_function_from_signature(kernel.signature, kernel.params, compiler)
        return dict(zip(kernel.arg_names, bind(*arguments, **constants)[1], strict=True))

    def build(self, *arguments, num_warps=4, maxnreg=None, **constants):
        import triton

        signature = {name: kind[0] for name, kind in self.variant(*arguments, **constants).items()}
        source = triton.compiler.ASTSource(self.kernel, signature, constants)
        options = {"num_warps": num_warps, "maxnreg": maxnreg}
        built = triton.compile(source, self.target, options)
        self.asm, self.shared = built.asm, built.metadata.shared

    def report(self):
        """Registers and spilled bytes of a thread, and the barriers and shuffles in the code."""
        import triton

        with tempfile.NamedTemporaryFile() as file:
            file.write(self.asm["cubin"])
            file.flush()
            command = triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name
            usage = subprocess.check_output(command, text=True)
        used = {name: int(number) for name, number in re.findall(r"(\w+):(\d+)", usage)}
        return {
            "registers": used["REG"],
            "spills": used["STACK"],
            "barriers": self.asm["ptx"].count("bar.sync"),
            "shuffles": self.asm["ptx"].count("shfl.sync"),
            "shared loads": self.asm["ptx"].count("ld.shared"),
        }
