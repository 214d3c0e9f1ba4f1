"""How a mission's teams and robots look, as data. Free of JAX."""

import dataclasses

import numpy as np


@dataclasses.dataclass(frozen=True)
class Appearance:
    """The words for a mission in pictures, reports and on the testbed.

    Attributes:
      work: What `remaining` measures, as in "total work left".
      roles: For each capability, what to call a robot that has more of it than of any other.
        By default the capabilities' own names.
      covering_role: A role whose robots share out their region. Pictures show their Voronoi
        cells, and on the testbed they follow Lloyd's law.
      spent: What to call a robot that can do nothing in its present state.
    """

    work: str = "work"
    roles: tuple[str, ...] = ()
    covering_role: str | None = None
    spent: str = "spent"


@dataclasses.dataclass(frozen=True, eq=False)
class Region:
    """The rectangle in which a team works.

    Attributes:
      size: Its width and height.
      density: Where in it the work lies, `[rows, columns]`, top row first. None if it is even.
    """

    size: tuple[float, float]
    density: np.ndarray | None = None

    @property
    def shares(self) -> np.ndarray:
        """Each cell's share of the work, `[rows, columns]`. With no work, one cell has it all."""
        if self.density is None or not self.density.any():
            return np.ones((1, 1))
        return self.density / self.density.sum()
