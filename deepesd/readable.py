"""Results that show as plain text in a terminal and in a notebook."""

import html
from abc import ABC, abstractmethod


class Readable(ABC):
    """A dataclass that inherits this needs `repr=False`."""

    @abstractmethod
    def lines(self) -> list[str]:
        """What a person wants to know of it."""

    def __repr__(self) -> str:
        return "\n".join(self.lines())

    def _repr_html_(self) -> str:
        return f'<pre style="white-space: pre-wrap">{html.escape(repr(self))}</pre>'


def size_in_words(count: float) -> str:
    """Write a number of bytes as MB or GB."""
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:,.1f} MB"
