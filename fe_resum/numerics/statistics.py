"""What a run has cost."""

from dataclasses import dataclass


@dataclass
class Statistics:
    """Counts and this rank's wall times in seconds, since the stepper was made.

    Attributes:
        steps: Accepted steps.
        rejected: Step ends that failed the residual check. The terms are reused for a shorter step.
        solves: Applications of the factorised system or projection, one for each term.
        factorizations: Matrices factorised, or preconditioners built.
        setup_time: Analysis, compilation, assembly and the first factorisation.
        right_hand_side_time: The terms' right-hand sides.
        solve_time: Linear solves.
        factorization_time: Factorisations by "shifted", whose matrix depends on the step.
        summation_time: Summation and step choice.
        step_time: All of the stepping, including the four above.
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

    def __str__(self) -> str:
        return (
            f"steps {self.steps}, rejected {self.rejected}, solves {self.solves}, "
            f"factorizations {self.factorizations}; "
            f"set-up {self.setup_time:.2f} s, stepping {self.step_time:.2f} s"
        )
