"""The same work as a competent user would write it without jaxpop. Nothing here imports jaxpop's engine."""
