"""Tells a probe that got no answer in time from one that got a wrong answer."""


class Unanswered(str):
    """What a probe says when its time ran out."""
