"""Why a part of the work cannot be done for this model."""


class Skip(Exception):
    """A check cannot run. The message says why."""


class DoesNotApply(Skip):
    """A check is for another kind of model or data, so the report need not mention it."""
