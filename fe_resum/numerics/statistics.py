"""What a run has cost."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

# More changes of method than this are summed up, not listed.
_MOST_LISTED = 4


class MethodSpan(NamedTuple):
    """A stretch of time that one method has covered."""

    method: str
    t_start: float
    t_end: float
    steps: int


@dataclass
class Statistics:
    """Counts and this rank's wall times in seconds, since the stepper was made.

    Attributes:
        steps: Accepted steps.
        rejected: Trial steps that failed their check. The series keeps its terms for the next.
        solves: Linear solves: one for each term, projection or Newton iteration.
        factorizations: Matrices factorised, or preconditioners built.
        setup_time: Analysis, compilation, assembly and the first factorisation.
        right_hand_side_time: The terms' right-hand sides, and Newton's residuals.
        solve_time: Linear solves.
        factorization_time: Assembling and factorising the matrices of "shifted" and "bdf".
        summation_time: Summation and step choice.
        step_time: All of the stepping, including the four above.
        methods: Which method ran over which times, in the order of running.
    """

    steps: int = 0
    rejected: int = 0
    solves: int = 0
    factorizations: int = 0
    setup_time: float = 0.0
    right_hand_side_time: float = 0.0
    solve_time: float = 0.0
    factorization_time: float = 0.0
    summation_time: float = 0.0
    step_time: float = 0.0
    methods: list[MethodSpan] = field(default_factory=list)

    def record(self, method: str, t_start: float, t_end: float) -> None:
        """Counts an accepted step."""
        self.steps += 1
        last = self.methods[-1] if self.methods else None
        if last and last.method == method and last.t_start <= t_start <= last.t_end:
            self.methods[-1] = MethodSpan(method, last.t_start, t_end, last.steps + 1)
        else:
            self.methods.append(MethodSpan(method, t_start, t_end, 1))

    def __str__(self) -> str:
        return (
            f"steps {self.steps}, rejected {self.rejected}, solves {self.solves}, "
            f"factorizations {self.factorizations}; "
            f"set-up {self.setup_time:.2f} s, stepping {self.step_time:.2f} s"
        ) + self._method_summary()

    def _method_summary(self) -> str:
        if len(self.methods) <= _MOST_LISTED:
            parts = [f"{span.method} to t = {span.t_end:.4g}" for span in self.methods]
        else:
            steps: Counter[str] = Counter()
            for span in self.methods:
                steps[span.method] += span.steps
            parts = [f"{method} for {count} steps" for method, count in steps.items()]
        return "; " + ", ".join(parts) if parts else ""
