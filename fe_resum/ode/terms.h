#include "jets/tape.h"

/* Fills rows 2 to order of terms, the series of y' = f(t, y), from row 1 and the tape of f. */
void ode_terms(const Instruction *tape, int64_t count, double *block, double *shared,
               const Place *state, const Place *rate, int64_t size, int order, double unit,
               double *terms);
