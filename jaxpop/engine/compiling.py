"""How jaxpop asks XLA to compile: options, whole-loop kernels, and the cache on disk."""

import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import jaxprs_in_params

from jaxpop.folders import cache_folder

_CACHE_BYTES = 500 * 2**20

_OPTIONS: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}
if jax.__version_info__ < (0, 11):  # the older emitters compile in half the time, and run as fast
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False

_ELEMENTWISE = frozenset(
    """abs add and broadcast_in_dim ceil clamp concatenate convert_element_type cos custom_jvp_call div
    dynamic_slice eq exp expm1 floor ge gt integer_pow is_finite jit le log log1p logistic lt max min mul ne neg
    not or pow random_fold_in rem reshape round rsqrt select_n shift_left sign sin slice split sqrt square squeeze stack sub
    tanh unstack""".split()  # noqa: SIM905
)


def kernel(*static: str) -> Callable[[Callable[..., Any]], Any]:
    """`jax.jit` with jaxpop's compiler options. The undecorated function stays at `__wrapped__`."""
    return lambda function: jax.jit(function, static_argnames=static, compiler_options=_OPTIONS)


def joined_scan(body: Callable[..., Any], carry: Any, inputs: Any) -> Any:
    """`lax.scan`, compiled for a CPU as a single routine if its body is elementwise arithmetic.

    XLA otherwise dispatches each operation of each step on its own, which costs more than the arithmetic of a
    cache-sized tile. It joins small loops unasked; this marks a larger one in the same way. Other bodies must
    stay unmarked: XLA cannot join scatters or library calls, and a shared reduction aborts the compiler.
    """
    scan = jax.jit(lambda carry, inputs: lax.scan(body, carry, inputs))
    operations = _operations(scan.trace(carry, inputs).jaxpr.jaxpr)
    (first, *others), structure = jax.tree.flatten(scan(carry, inputs))
    if [name for name in operations if name not in _ELEMENTWISE] == ["scan"]:
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return structure.unflatten([first, *others])


def _operations(jaxpr: Any) -> Iterator[str]:
    for equation in jaxpr.eqns:
        if equation.params.get("axes") != ():  # the sum of a scalar is no reduction
            yield equation.primitive.name
        for inner in jaxprs_in_params(equation.params):
            yield from _operations(inner)


def use_compilation_cache() -> None:
    """Keep compiled code on disk, up to 500 MB, so that later processes start faster.

    This changes JAX's settings for the whole process; the command line always calls it. The cache holds
    executable code, so it is used only in a folder that no other user can write to.
    """
    if jax.config.jax_compilation_cache_dir:
        return
    folder = cache_folder() / "compiled"
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
    except OSError:
        return
    if hasattr(os, "getuid") and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
