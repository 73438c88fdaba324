"""How much of one client's next prompt a server would find in its cache.

A warm server shows it. But where services take turns, every request may find its server cold, and
then prompts that keep growing are taken for a conversation.
"""

from typing import NamedTuple

_WHOLE = 0.9  # of a prompt; a chat's template may rewrite its end
_ASIDE = 0.25  # of a conversation's length; a shorter prompt is a question on the side
_MOST_ASIDES = 3  # in a row, and then the conversation is taken to be over
_GROWTHS_AFTER_A_MISS = 3  # unrelated prompts grow so often in a row one time in 24


class Prompt(NamedTuple):
    """One request's tokens."""

    length: int
    completion: int
    cached: int | None
    """None if the server does not say, and its timing does not show it."""
    run: object
    """Equal for two requests if the same replica served them, with no stop or sleep between."""


class Reuse:
    def __init__(self, first: Prompt) -> None:
        self.last = first
        """Its latest prompt that was not an aside."""
        self.expected = first.cached or 0
        """The tokens that its next prompt will reuse, if the server stays up."""
        self._converses = False
        self._resends_answers = True  # a model's reasoning is often left out of the next prompt
        self._growths_needed, self._growths, self._asides = 1, 0, 0

    def follow(self, prompt: Prompt) -> int:
        """Takes its next prompt. Returns the tokens that a warm server would have reused of it."""
        last, cached = self.last, prompt.cached or 0
        if self._converses and prompt.length < _ASIDE * last.length and self._asides < _MOST_ASIDES:
            self._asides += 1
            return cached
        if prompt.run == last.run and prompt.cached is not None:
            self._see(cached)
            reusable = cached
        else:
            reusable = max(cached, min(self._guess(prompt), prompt.length))
        self.last, self._asides = prompt, 0
        self.expected = self._whole(prompt) if self._converses else reusable
        return reusable

    def _see(self, cached: int) -> None:
        last = self.last
        self._converses, self._growths = cached >= _WHOLE * last.length, 0
        self._growths_needed = 1 if self._converses else _GROWTHS_AFTER_A_MISS
        if self._converses:
            self._resends_answers = cached >= last.length + last.completion // 2

    def _guess(self, prompt: Prompt) -> int:
        last, conversed = self.last, self._converses
        self._growths = self._growths + 1 if prompt.length > last.length else 0
        goes_on = conversed and prompt.length >= last.length
        self._converses = goes_on or self._growths >= self._growths_needed
        if not self._converses:
            return 0 if conversed else self.expected  # what all its prompts begin with
        if prompt.length < last.length + last.completion:
            self._resends_answers = False
        return self._whole(last)

    def _whole(self, prompt: Prompt) -> int:
        return prompt.length + prompt.completion * self._resends_answers
