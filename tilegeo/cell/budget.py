"""How much memory a cell may take."""

from dataclasses import dataclass

from tilegeo.collocation.solvers import DENSE_LIMIT, choose, cost
from tilegeo.errors import SolverError


class NeedsMoreMemory(SolverError):
    """The cell could do better with a worker to itself.

    Settling for less would make the result depend on how many cells run together.
    """


@dataclass(frozen=True)
class Budget:
    solver: str
    memory: float
    """Bytes that the solver may take."""
    could_get_more: bool
    """Whether a worker has more than that."""
    may_split: bool
    """Whether the plan found the cell too large. Stacking and block means may yet make it fit."""

    def fits(self, observations: int, targets: int) -> bool:
        solver = self.solver
        if solver == "auto":
            solver = choose(observations, targets, self.memory)
        if solver == "dense" and observations > DENSE_LIMIT:
            return False
        return cost(solver, observations, targets).memory <= self.memory
