"""Pickles that do not depend on where the package keeps its classes."""

from typing import Any

from xautocorr import unpickling
from xautocorr.inputs.chain_labels import Meta
from xautocorr.storage.pieces import Piece


def reduced(value: object, fields: dict[str, Any]) -> tuple[Any, ...]:
    """What `__reduce__` returns for an object of a public class, or of a user's."""
    cls = type(value)
    own = cls.__module__.startswith("xautocorr.")
    return unpickling.blank, (cls.__name__ if own else cls,), fields


def to_plain(piece: Piece) -> dict[str, Any]:
    """A piece without a class of this package. Its keys must stay readable."""
    return piece._asdict() | {"meta": dict(vars(piece.meta))}


def from_plain(plain: dict[str, Any] | Piece) -> Piece:
    """The reverse. A pickle of release 0.1.0 holds the piece itself."""
    if isinstance(plain, Piece):
        return plain
    return Piece(**plain)._replace(meta=Meta(**plain["meta"]))
