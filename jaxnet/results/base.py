"""What results of every kind have in common."""

import abc
import os

from jaxnet.results.summary import Summary


class Summarised(abc.ABC):
    """A result that shows its summary in a terminal or a notebook."""

    @abc.abstractmethod
    def summary(self) -> Summary:
        """The result set out for reading."""

    @property
    def codes(self) -> frozenset[str]:
        """The stable codes of the cautions among the result's notes."""
        return frozenset(getattr(note, "code", "") for note in getattr(self, "notes", ())) - {""}

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Saveable:
    """A result whose class is listed in `kinds`."""

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the result to one file, which `jaxnet.load` reads back."""
        from jaxnet.results.storage.saving import save

        save(self, path)
