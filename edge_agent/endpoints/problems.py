"""A failed probe returns a sentence. These are the kinds of it that callers must tell apart."""


class Unanswered(str):
    """The probe's time ran out."""


class Unrunnable(str):
    """The probe is a command that cannot be run, so to try again is of no use."""


class BadStatus(str):
    """The server answered, with an HTTP status that is not a success."""

    status: int
