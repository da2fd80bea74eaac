"""What each method is expected to cost, in nanoseconds, from counts and sizes alone."""

from fe_resum.control.options import StepOptions
from fe_resum.methods.bdf.error_scale import resolving_step
from fe_resum.systems.form_system import FormSystem
from fe_resum.systems.rates import fastest_rate, is_mostly_skew

# The series: the Python work in each term, and in each step's sum and checks.
_TERM_OVERHEAD, _STEP_OVERHEAD = 3e4, 8e5
# Its step times the fastest rate on the matrices' diagonals: under diffusion, and for waves.
_DIFFUSIVE_REACH, _WAVE_REACH = 40.0, 4.0
# Accuracy holds its step to about this many implicit steps.
_LONGEST_IN_IMPLICIT_STEPS = 25.0

# A usual implicit run follows changes by this many factors e, with so many iterations in each step
# and so many factorisations in all.
_E_FOLDS, _ITERATIONS, _FACTORISATIONS = 9.0, 1.5, 8
# Its solves and factorisations over those of the mass matrix, which is symmetric and whose factor
# soon decays to nothing.
_DEARER_SOLVE, _DEARER_FACTORISATION = 2.5, 1.5
# Where both iterate, its loose solves and its preconditioners in solves with the mass matrix.
_ITERATED_SOLVE, _ITERATED_FACTORISATION = 0.7, 5.0
# Its Python work in each step, and in deriving and loading the Jacobian.
_IMPLICIT_STEP_OVERHEAD, _IMPLICIT_SETUP = 3e5, 2e7

# A usual run of "shifted" costs this many terms of the series, for diffusion and for waves or
# transport, and some dense algebra. Its factorisation takes the place of the mass matrix's.
_SHIFTED_TERMS, _SHIFTED_WAVE_TERMS, _SHIFTED_OVERHEAD = 60, 1000, 4e6

# Bytes on all ranks for the terms at the quadrature points. Beyond them a start at order 1, which
# costs some tens of steps more, saves most of a run's memory.
_LARGEST_START = 3e9
# So it does from this many bytes on, if each unknown has more than the implicit step needs.
# Linear tetrahedra have that many points, and their series costs half of a run's time too.
_LARGE_START, _IMPLICIT_BYTES = 5e8, 8e3


def can_afford_series(system: FormSystem) -> bool:
    """Whether the series' memory is worth claiming only to start the implicit steps. Collective."""
    local = sum(kernel.series_bytes for kernel in system.kernels)
    fair = max(_LARGE_START, _IMPLICIT_BYTES * system.layout.numbering.total)
    return system.layout.comm.allreduce(local) <= min(fair, _LARGEST_START)


class Costs:
    """The estimates for one system, the same on every rank. All of it is collective."""

    def __init__(self, system: FormSystem, options: StepOptions) -> None:
        self._system, self._order, self._rtol = system, options.chosen_order, options.rtol
        self._has_waves = len(system.layout.functions) == 2
        self._has_transport, self._series_length = False, 0.0
        self._rate_then: float | None = None

    @property
    def is_iterated(self) -> bool:
        """Whether the terms need iterations. One step then costs a tenth of an implicit run."""
        return self._system.inverse.is_iterative

    @property
    def series_step(self) -> float:
        """One step of the series."""
        system = self._system
        refactorising = system.inverse.factorisation_work if system.structure.matrix_varies else 0
        return self._order * self._term + _STEP_OVERHEAD + refactorising

    @property
    def bdf_run(self) -> float:
        """A usual run of implicit steps, however long in time."""
        inverse = self._system.inverse
        solve, factorisation = _DEARER_SOLVE, _DEARER_FACTORISATION * inverse.factorisation_work
        if self.is_iterated:
            solve, factorisation = _ITERATED_SOLVE, _ITERATED_FACTORISATION * inverse.solve_work
        iteration = self._term + (solve - 1) * inverse.solve_work
        steps = _E_FOLDS / resolving_step(self._rtol)
        stepping = steps * (_ITERATIONS * iteration + _IMPLICIT_STEP_OVERHEAD)
        return stepping + _FACTORISATIONS * factorisation + _IMPLICIT_SETUP

    @property
    def shifted_run(self) -> float:
        """A usual run of "shifted"."""
        terms = _SHIFTED_WAVE_TERMS if self._has_waves or self._has_transport else _SHIFTED_TERMS
        return terms * self._term + _SHIFTED_OVERHEAD

    def note_series_step(self, length: float) -> None:
        """Takes the length of a step that the series has chosen as that of those to come."""
        self._series_length, self._rate_then = length, None

    def guess_series_step(self) -> bool:
        """Guesses that length for a linear form; returns whether its matrices tell anything."""
        layout = self._system.layout
        matrices = self._system.jacobians.constant_matrices(len(layout.functions))
        # The diagonals show nothing of transport.
        self._has_transport = 0 in matrices and is_mostly_skew(matrices[0])
        diagonals = {count: self._system.jacobians.constant_diagonal(count) for count in matrices}
        rate = 0.0 if self._has_transport else fastest_rate(diagonals, layout)
        self.note_fastest_rate(rate)
        return bool(rate)

    def note_fastest_rate(self, rate: float) -> None:
        """Guesses that length from the fastest rate on the matrices' diagonals, unless it is 0."""
        if rate:
            self.note_series_step((_WAVE_REACH if self._has_waves else _DIFFUSIVE_REACH) / rate)

    def series_over(self, span: float) -> float:
        """The series over a span of time."""
        return (
            self.series_step * span / self._series_length if self._series_length else float("inf")
        )

    def series_in_place_of(self, length: float, step: float, fastest_rate: float) -> float:
        """The series over a part of an implicit step, as the stiffness has changed since it ran."""
        if self._rate_then is None:
            self._rate_then = fastest_rate
        easing = self._rate_then / fastest_rate if fastest_rate and self._rate_then else 1.0
        longest = _LONGEST_IN_IMPLICIT_STEPS * step
        return self.series_step * length / (min(easing * self._series_length, longest) or step)

    @property
    def _term(self) -> float:
        return self._system.term_work(self._order / 2) + _TERM_OVERHEAD
