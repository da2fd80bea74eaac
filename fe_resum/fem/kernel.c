#include "kernel.h"

enum { LANES = 16 }; /* points.py has the same */

static inline double *term(const Place *place, int k, double *block, double *shared) {
  return (place->shared ? shared : block) + place->offset + k * place->stride;
}

static inline const double *table(const Stencil *stencil, int64_t which, int64_t block,
                                  int64_t points) {
  int64_t variant = which * stencil->variant_count + stencil->variants[block];
  return stencil->tables + variant * points * stencil->functions;
}

static void interpolate(const Kernel *kernel, const Stencil *stencil, int64_t b, int k,
                        double *block) {
  const int64_t functions = stencil->functions;
  const int32_t *positions = stencil->positions + b * functions * LANES;
  const double *vector = kernel->vectors[stencil->vector];
  _Alignas(64) double dofs[functions * LANES];
  for (int64_t i = 0; i < functions * LANES; i++) dofs[i] = vector[positions[i]];
  for (int64_t which = 0; which < stencil->table_count; which++) {
    const double *basis = table(stencil, which, b, kernel->points);
    double *values = term(stencil->places + which, k, block, kernel->shared);
    for (int64_t q = 0; q < kernel->points; q++, basis += functions, values += LANES) {
      double total[LANES] = {0};
      for (int64_t i = 0; i < functions; i++)
#pragma omp simd
        for (int l = 0; l < LANES; l++) total[l] += basis[i] * dofs[i * LANES + l];
      for (int l = 0; l < LANES; l++) values[l] = total[l];
    }
  }
}

static void accumulate(const Kernel *kernel, const Stencil *stencil, int64_t b, int k,
                       double *block, double scale, double *result) {
  const int64_t functions = stencil->functions;
  const int32_t *positions = stencil->positions + b * functions * LANES;
  for (int64_t i = 0; i < functions; i++, positions += LANES) {
    double total[LANES] = {0};
    for (int64_t which = 0; which < stencil->table_count; which++) {
      const double *basis = table(stencil, which, b, kernel->points) + i;
      const double *values = term(stencil->places + which, k, block, kernel->shared);
      for (int64_t q = 0; q < kernel->points; q++)
#pragma omp simd
        for (int l = 0; l < LANES; l++) total[l] += basis[q * functions] * values[q * LANES + l];
    }
    for (int l = 0; l < LANES; l++) result[positions[l]] += scale * total[l];
  }
}

void integrate(const Kernel *kernel, int k, double scale, double *result) {
  for (int64_t b = 0; b < kernel->block_count; b++) {
    double *block = kernel->blocks + b * kernel->block_size;
    for (int64_t i = 0; i < kernel->input_count; i++)
      interpolate(kernel, kernel->inputs + i, b, k, block);
    run_tape(kernel->tape, kernel->instruction_count, k, block, kernel->shared);
    for (int64_t i = 0; result && i < kernel->output_count; i++)
      accumulate(kernel, kernel->outputs + i, b, k, block, scale, result);
  }
}
