"""Why an iteration stopped."""

from enum import StrEnum


class Stop(StrEnum):
    """The values are what `summary.json` says."""

    CONVERGED = "converged"
    LINE_SEARCH_FAILED = "line search failed"
    STEP_LIMIT = "step limit"
    EARLY_STOPPING = "early stopping"  # held-out picks were predicted no better
    NOT_ITERATED = "not iterated"

    @property
    def is_unfinished(self) -> bool:
        """Whether the method may have stopped short of the best model that it can give."""
        return self in (Stop.LINE_SEARCH_FAILED, Stop.STEP_LIMIT)
