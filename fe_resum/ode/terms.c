#include "terms.h"

#include <string.h>

void ode_terms(const Instruction *tape, int64_t count, double *block, double *shared,
               const Place *state, const Place *rate, int64_t size, int order, double unit,
               double *terms) {
  double *memory[2] = {block, shared};
  for (int k = 1; k < order; k++) {
    double *y = memory[state->shared] + state->offset + k * state->stride;
    memcpy(y, terms + k * size, size * sizeof(double));
    run_tape(tape, count, k, block, shared);
    const double *f = memory[rate->shared] + rate->offset + k * rate->stride;
    double *next = terms + (k + 1) * size, factor = unit / (k + 1);
    for (int64_t i = 0; i < size; i++) next[i] = factor * f[i];
  }
}
