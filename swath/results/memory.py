"""Refusing, before any work is done, a job that would not fit in memory."""

from swath.limits import available_memory


def require_memory(job: str, needed: float, advice: str) -> None:
    """Raise `MemoryError`, with the estimate and the advice, unless `needed` bytes are free."""
    available = available_memory()
    if needed > available:
        raise MemoryError(
            f"{job} would need about {needed / 1e9:,.1f} GB of memory, and "
            f"{available / 1e9:,.1f} GB is free. {advice}"
        )
