"""Running models: one trajectory, or millions of members with streaming summaries."""

from jaxpop.engine.cache import use_compilation_cache
from jaxpop.engine.stepping import trajectory

__all__ = ["trajectory", "use_compilation_cache"]
