#include "norm.h"

#include <math.h>

enum { ROWS = 192 }; /* a block of 21 columns stays in the first-level cache */

/* Householder reflections that fold a block of rows into the triangle. */
static void absorb(int count, double block[][ROWS], double *r) {
  for (int j = 0; j < count; j++) {
    double *restrict v = block[j];
    double below = 0;
#pragma omp simd reduction(+ : below) simdlen(32)
    for (int i = 0; i < ROWS; i++) below += v[i] * v[i];
    if (below < 1e-290) continue;
    double top = r[j * count + j];
    double diagonal = -copysign(sqrt(top * top + below), top);
    double head = top - diagonal, factor = 1 / (diagonal * head);
    r[j * count + j] = diagonal;
    for (int k = j + 1; k < count; k++) {
      double *restrict column = block[k];
      double dot = 0;
#pragma omp simd reduction(+ : dot) simdlen(32)
      for (int i = 0; i < ROWS; i++) dot += v[i] * column[i];
      dot = (dot + head * r[j * count + k]) * factor;
      r[j * count + k] += dot * head;
#pragma omp simd simdlen(32)
      for (int i = 0; i < ROWS; i++) column[i] += dot * v[i];
    }
  }
}

void triangular_factor(const double *terms, int count, int64_t length, const int64_t *entries,
                       const double *scales, int64_t size, double *r) {
  _Alignas(64) double block[count][ROWS];
  for (int64_t first = 0; first < size; first += ROWS) {
    int rows = size - first < ROWS ? size - first : ROWS;
    for (int j = 0; j < count; j++) {
      const double *term = terms + j * length;
      for (int i = 0; i < rows; i++) block[j][i] = scales[first + i] * term[entries[first + i]];
      for (int i = rows; i < ROWS; i++) block[j][i] = 0;
    }
    absorb(count, block, r);
  }
}
