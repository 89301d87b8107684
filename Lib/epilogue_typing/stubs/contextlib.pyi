from _epilogue import interruptible as interruptible
from _epilogue import uninterruptible as uninterruptible

__all__ += ["interruptible", "uninterruptible"]
