"""What one run learns of a function's regions for the next."""

from dataclasses import dataclass, field


@dataclass
class Plan:
    """Which pieces of code are regions. A run that finds it wanting revises it, and fails.

    The larger a region, the more it knows of how its branches go together. So it starts with loops alone.
    """

    n_inputs: int = 0
    is_fine: bool = False
    dissolved: set[str] = field(default_factory=set)  # their branches are those of the code around them
    obstacle: str | None = None  # why the last of those was
    revisions: int = 0
    joins: int = 0  # in the latest run, with the lookups in tables, which join all their entries

    def refine(self) -> bool:
        was_fine, self.is_fine = self.is_fine, True
        self.revisions += not was_fine
        return not was_fine

    def dissolve(self, label: str, obstacle: str) -> None:
        self.revisions += label not in self.dissolved
        self.dissolved.add(label)
        self.obstacle = obstacle
