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
    """The work that a stepper has done since it was made. You find it in `stepper.stats`.

    `print(stepper.stats)` shows the counts, the times for set-up and stepping, and the methods that
    ran, on one line. The counts are the same on all MPI ranks. The times are wall-clock seconds on
    this rank.

    Attributes:
        steps: The number of accepted time steps.
        rejected: The number of trial steps that failed and were tried again with a shorter length.
            This costs the series little, because it uses the same terms again.
        solves: The number of linear solves. There is one for each term of a series, each
            projection onto a constraint and each Newton iteration, and a few for checks. An
            iterative solve counts once, however many iterations it takes.
        factorizations: The number of matrices that were factorised, or for which a preconditioner
            was built.
        setup_time: The time for making the stepper. It covers the analysis of the form, and the
            compilation, assembly and factorisation that are needed before the first step.
        right_hand_side_time: The time for the right-hand sides of the terms of the series, and
            for the residuals in Newton's method.
        solve_time: The time for the linear solves.
        factorization_time: The time for assembling and factorising the matrices of the methods
            `"shifted"` and `"bdf"`. It does not include the mass matrix of the series.
        summation_time: The time for summing the series and choosing its steps. For `"shifted"`,
            it is the time for building each step, apart from solves and factorisations.
        step_time: The time for all steps. The four times above are its main parts. It does not
            include `on_step`, the search for events or the writing of output.
        methods: A list that says which method ran when, in the order of running. Each entry is
            a named tuple for consecutive steps of one method. Its `method` is `"series"`,
            `"shifted"` or `"bdf"`, its `t_start` and `t_end` are the simulated times at which
            these steps began and ended, and its `steps` is their number.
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
        """Counts an accepted step. The stepper calls this; you do not need to."""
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
