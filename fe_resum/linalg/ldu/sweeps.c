/* Triangular solves, compiled for each panel width and number of components. */
#include "sweeps.h"

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for

/* Factors too large for the cache arrive in time only if asked for this many entries ahead. */
enum { AHEAD = 512 };

/* Two components, or two columns of one. */
typedef double Pair __attribute__((vector_size(16), aligned(8), may_alias));

INLINE void forward_panel(const int width, const int components, const double *restrict values,
                          const int32_t *restrict rows, int32_t height, double *own, double *work) {
  Pair pairs[8];
  double singles[8];
  const int paired = components > 1, single = components & 1, last = components - 1;
  UNROLLED(int i = 0; i < width; i++) {
    if (paired) pairs[i] = *(Pair *)(own + i * components);
    if (single) singles[i] = own[i * components + last];
    UNROLLED(int j = 0; j < i; j++) {
      if (paired) pairs[i] -= values[i * width + j] * pairs[j];
      if (single) singles[i] -= values[i * width + j] * singles[j];
    }
    if (paired) *(Pair *)(own + i * components) = values[i * width + i] * pairs[i];
    if (single) own[i * components + last] = values[i * width + i] * singles[i];
  }
  UNROLLED(int i = 0; i < width * width; i += 8) __builtin_prefetch(values + i + AHEAD);
  values += width * width;
  for (int32_t i = 0; i < height; i++, values += width) {
    double *target = work + (int64_t)rows[i] * components;
    __builtin_prefetch(values + AHEAD);
    if (paired) {
      Pair total = values[0] * pairs[0];
      UNROLLED(int j = 1; j < width; j++) total += values[j] * pairs[j];
      *(Pair *)target -= total;
    }
    if (single && width == 1) target[last] -= values[0] * singles[0];
    if (single && width > 1) {
      Pair total = *(const Pair *)values * (Pair){singles[0], singles[1]};
      UNROLLED(int j = 2; j + 1 < width; j += 2)
        total += *(const Pair *)(values + j) * (Pair){singles[j], singles[j + 1]};
      double sum = total[0] + total[1];
      target[last] -= width & 1 ? sum + values[width - 1] * singles[width - 1] : sum;
    }
  }
}

INLINE void backward_panel(const int width, const int components, const double *restrict block,
                           const int32_t *restrict rows, int32_t height, double *own,
                           const double *work) {
  Pair sums[3][4] = {{{0}}};
  double odd[3] = {0}, x[3][8];
  const double *values = block + (int64_t)(width + height) * width;
  for (int32_t i = height - 1; i >= 0; i--) {
    const double *source = work + (int64_t)rows[i] * components;
    values -= width;
    __builtin_prefetch(values - AHEAD);
    UNROLLED(int c = 0; c < components; c++) {
      UNROLLED(int j = 0; j < width / 2; j++) sums[c][j] += source[c] * ((const Pair *)values)[j];
      if (width & 1) odd[c] += source[c] * values[width - 1];
    }
  }
  __builtin_prefetch(rows - AHEAD / 2);
  UNROLLED(int i = 0; i < width * width; i += 8) __builtin_prefetch(block + i - AHEAD);
  UNROLLED(int j = width - 1; j >= 0; j--) UNROLLED(int c = 0; c < components; c++) {
    x[c][j] = own[j * components + c] - (j / 2 < width / 2 ? sums[c][j / 2][j & 1] : odd[c]);
    UNROLLED(int i = width - 1; i > j; i--) x[c][j] -= block[i * width + j] * x[c][i];
    own[j * components + c] = x[c][j];
  }
}

#define CASE(function, width) \
  case width: function(width, components, values, rows, height, own, work); break;
#define BY_WIDTH(f)                                            \
  switch (width) { CASE(f, 1) CASE(f, 2) CASE(f, 3) CASE(f, 4) \
                   CASE(f, 5) CASE(f, 6) CASE(f, 7) CASE(f, 8) }

INLINE void forward(const int components, const Sweeps *sweeps, const double *right_side) {
  const Panels *panels = sweeps->panels;
  const double *values = panels->lower;
  const int32_t *rows = panels->kept_rows;
  double *work = sweeps->work;
  for (int64_t i = 0; i < panels->eliminated; i++)
    for (int c = 0; c < components; c++)
      work[i * components + c] = right_side[(int64_t)sweeps->outer[i] * components + c];
  for (int64_t i = panels->eliminated; i < panels->size; i++)
    for (int c = 0; c < components; c++) work[i * components + c] = 0;
  for (int32_t panel = 0; panel < panels->eliminated_panels; panel++) {
    const int64_t first = panels->firsts[panel], width = panels->firsts[panel + 1] - first;
    const int32_t height = panels->kept_heights[panel];
    double *own = work + first * components;
    BY_WIDTH(forward_panel)
    values += (width + height) * width, rows += height;
  }
}

INLINE void backward(const int components, const Sweeps *sweeps, double *solution) {
  const Panels *panels = sweeps->panels;
  const double *values = panels->upper + panels->value_count;
  const int32_t *rows = panels->kept_rows + panels->row_count;
  double *work = sweeps->work;
  for (int32_t panel = panels->eliminated_panels - 1; panel >= 0; panel--) {
    const int64_t first = panels->firsts[panel], width = panels->firsts[panel + 1] - first;
    const int32_t height = panels->kept_heights[panel];
    double *own = work + first * components;
    values -= (width + height) * width, rows -= height;
    BY_WIDTH(backward_panel)
  }
  for (int64_t i = 0; i < panels->eliminated; i++)
    for (int c = 0; c < components; c++)
      solution[(int64_t)sweeps->outer[i] * components + c] = work[i * components + c];
}

void sweep_forward(const Sweeps *sweeps, const double *right_side) {
  if (sweeps->components == 1) forward(1, sweeps, right_side);
  if (sweeps->components == 2) forward(2, sweeps, right_side);
  if (sweeps->components == 3) forward(3, sweeps, right_side);
}

void sweep_backward(const Sweeps *sweeps, double *solution) {
  if (sweeps->components == 1) backward(1, sweeps, solution);
  if (sweeps->components == 2) backward(2, sweeps, solution);
  if (sweeps->components == 3) backward(3, sweeps, solution);
}
