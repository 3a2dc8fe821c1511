"""The error of a run that broke off, as opposed to one that was asked wrongly."""


class RunError(OSError):
    """A cube's storage or a cluster failed. Nothing stored is lost, and the study can run again."""
