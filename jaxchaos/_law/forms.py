"""The law in the forms that statistics read, and how far each answer is in doubt."""

from typing import NamedTuple

from jaxtyping import Array, Float

from .._model.walls import Side
from .cloud import Cloud
from .law import Law
from .table import Table


class Forms(NamedTuple):
    """A table stands in for a scalar state, or for the component of a vector that meets walls."""

    law: Law | Cloud
    table: Table | None = None
    side: Side | None = None

    @property
    def mean(self) -> Float[Array, "*stack d"]:
        return self.law.mean

    @property
    def component(self) -> int:
        return 0 if self.side is None else self.side.component

    @property
    def is_table(self) -> bool:
        return self.table is not None and self.mean.shape[-1] == 1


class Doubts(NamedTuple):
    """Shares of 1, for each component."""

    # How far making the conditionals monotone has moved the mean and the variance.
    distortion: Float[Array, "*stack"]
    edge: Float[Array, "*stack"]  # The mass next to an edge that is not resolved, if it matters.
    table: Float[Array, "*stack"]  # The mass that a table may have misplaced.

    @staticmethod
    def of_table(table: Table) -> "Doubts":
        return Doubts(0 * table.doubt, 0 * table.doubt, table.doubt)
