#include "norm.h"

#include <math.h>

typedef double Vector __attribute__((vector_size(64), may_alias));
enum { VECTORS = 12, ROWS = 8 * VECTORS }; /* two columns of a block fit in the registers */

static inline double dot(const Vector *a, const Vector *b) {
  Vector parts[3] = {{0}};
  for (int i = 0; i < VECTORS; i++) parts[i % 3] += a[i] * b[i];
  Vector s = parts[0] + parts[1] + parts[2];
  return ((s[0] + s[4]) + (s[1] + s[5])) + ((s[2] + s[6]) + (s[3] + s[7]));
}

/* Householder reflections that fold a block of rows into the triangle. */
static void absorb(int count, double block[][ROWS], double *r) {
  for (int j = 0; j < count; j++) {
    Vector v[VECTORS];
    for (int i = 0; i < VECTORS; i++) v[i] = ((Vector *)block[j])[i];
    double below = dot(v, v);
    if (below < 1e-290) continue;
    double top = r[j * count + j];
    double diagonal = -copysign(sqrt(top * top + below), top);
    double head = top - diagonal, factor = 1 / (diagonal * head);
    r[j * count + j] = diagonal;
    for (int k = j + 1; k < count; k++) {
      Vector *column = (Vector *)block[k];
      double weight = (dot(v, column) + head * r[j * count + k]) * factor;
      r[j * count + k] += weight * head;
      for (int i = 0; i < VECTORS; i++) column[i] += weight * v[i];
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
      if (size == length)
        for (int i = 0; i < rows; i++) block[j][i] = scales[first + i] * term[first + i];
      else
        for (int i = 0; i < rows; i++) block[j][i] = scales[first + i] * term[entries[first + i]];
      for (int i = 0; size == length && i < ROWS; i += 8)
        __builtin_prefetch(term + first + ROWS + i);
      for (int i = rows; i < ROWS; i++) block[j][i] = 0;
    }
    absorb(count, block, r);
  }
}

double scaled_square(const double *vector, const double *scales, const int64_t *entries,
                     int64_t size) {
  enum { SUMS = 16 }; /* independent, so that no addition waits for the last */
  double sums[SUMS] = {0}, total = 0;
  int64_t i = 0;
  if (size && entries[size - 1] - entries[0] == size - 1)
    for (const int64_t first = entries[0]; i + SUMS <= size; i += SUMS)
#pragma omp simd
      for (int l = 0; l < SUMS; l++) {
        const double scaled = vector[first + i + l] * scales[first + i + l];
        sums[l] += scaled * scaled;
      }
  for (; i < size; i++) {
    const double scaled = vector[entries[i]] * scales[entries[i]];
    sums[i % SUMS] += scaled * scaled;
  }
  for (int l = 0; l < SUMS; l++) total += sums[l];
  return total;
}
