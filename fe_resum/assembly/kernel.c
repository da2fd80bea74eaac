#include "kernel.h"

static inline double *term(const Place *place, int k, double *block, double *shared) {
  return (place->shared ? shared : block) + place->offset + k * place->stride;
}

static inline const double *table(const Stencil *stencil, int64_t which, int64_t block,
                                  int64_t points) {
  int64_t variant = which * stencil->variant_count + stencil->variants[block];
  return stencil->tables + variant * points * stencil->functions;
}

/* The recurrences stride across terms, which the processor's own prefetcher cannot follow. So the
   next block is fetched a share at a time, while this one is being worked on. */
typedef struct {
  const double *next, *end;
  int64_t share;
} Prefetch;

static inline void fetch_share(Prefetch *ahead) {
  for (int64_t i = 0; i < ahead->share && ahead->next < ahead->end; i++, ahead->next += 8)
    __builtin_prefetch(ahead->next, 0, 2);
}

static void interpolate(const Kernel *kernel, const Stencil *stencil, int64_t b, int k,
                        double *block, Prefetch *ahead) {
  const int64_t functions = stencil->functions;
  const int32_t *positions = stencil->positions + b * functions * LANES;
  const double *vector = kernel->vectors[stencil->vector];
  _Alignas(64) double dofs[functions * LANES];
  for (int64_t i = 0; i < functions * LANES; i++) dofs[i] = vector[positions[i]];
  for (int64_t which = 0; which < stencil->table_count; which++) {
    const double *basis = table(stencil, which, b, kernel->points);
    double *values = term(stencil->places + which, k, block, kernel->shared);
    for (int64_t q = 0; q < stencil->held[which]; q++, basis += functions, values += LANES) {
      double total[LANES] = {0};
      fetch_share(ahead);
      for (int64_t i = 0; i < functions; i++)
#pragma omp simd
        for (int l = 0; l < LANES; l++) total[l] += basis[i] * dofs[i * LANES + l];
      for (int l = 0; l < LANES; l++) values[l] = total[l];
    }
  }
}

static void accumulate(const Kernel *kernel, const Stencil *stencil, int64_t b, int k,
                       double *block, double scale, double *result, Prefetch *ahead) {
  const int64_t functions = stencil->functions;
  const int32_t *positions = stencil->positions + b * functions * LANES;
  for (int64_t i = 0; i < functions; i++, positions += LANES) {
    double total[LANES] = {0};
    fetch_share(ahead);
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
  const int64_t in_use = kernel->fixed_size + (k + 1) * kernel->term_size;
  int64_t shares = 1;
  for (int64_t i = 0; i < kernel->input_count; i++)
    for (int64_t which = 0; which < kernel->inputs[i].table_count; which++)
      shares += kernel->inputs[i].held[which];
  for (int64_t i = 0; i < kernel->output_count; i++) shares += kernel->outputs[i].functions;
  for (int64_t b = 0; b < kernel->block_count; b++) {
    double *block = kernel->blocks + b * kernel->block_size, *next = block + kernel->block_size;
    Prefetch ahead = {next, b + 1 < kernel->block_count ? next + in_use : next,
                      in_use / 8 / shares + 1};
    for (int64_t i = 0; i < kernel->input_count; i++)
      interpolate(kernel, kernel->inputs + i, b, k, block, &ahead);
    run_tape(kernel->tape, kernel->instruction_count, k, block, kernel->shared);
    for (int64_t i = 0; result && i < kernel->output_count; i++)
      accumulate(kernel, kernel->outputs + i, b, k, block, scale, result, &ahead);
  }
}
