/* The small sums of a vector Pade approximant. In NumPy they cost more than a small mesh's terms. */
#include "pade.h"

#include <float.h>
#include <math.h>

static const double RANK_TOLERANCE = 4 * DBL_EPSILON;

static double dot(const double *a, const double *b, int64_t first, int64_t end) {
  double total = 0;
  for (int64_t i = first; i < end; i++) total += a[i] * b[i];
  return total;
}

void fit_denominator(const double *columns, int64_t rows, int order, double *d, double *work) {
  /* The columns that are not zero, the latest first and u[N] at the end, each of size 1. */
  double (*matrix)[rows] = (void *)work, sizes[order + 1];
  int powers[order + 1], used = 0, rank = 0;
  d[0] = 1;
  for (int n = 1; n <= order; n++) {
    const double *column = columns + order - n % order;
    double size = 0;
    for (int64_t i = 0; i < rows; i++) size = fmax(size, fabs(column[i * (order + 1)]));
    if (size == 0 && n == order) return;
    if (size == 0) continue;
    for (int64_t i = 0; i < rows; i++) matrix[used][i] = column[i * (order + 1)] / size;
    sizes[used] = size, powers[used++] = n;
  }
  double *last = matrix[--used];
  for (; rank < used; rank++) { /* Householder's reflections */
    double *v = matrix[rank], length = sqrt(dot(v, v, rank, rows));
    /* Columns that rounding alone tells apart would add poles at random. */
    if (!(length > RANK_TOLERANCE && sqrt(dot(last, last, rank, rows)) > RANK_TOLERANCE)) break;
    double diagonal = -copysign(length, v[rank]);
    v[rank] -= diagonal;
    for (int j = rank + 1; j <= used; j++) {
      double weight = dot(v, matrix[j], rank, rows) / (diagonal * v[rank]);
      for (int64_t i = rank; i < rows; i++) matrix[j][i] += weight * v[i];
    }
    v[rank] = diagonal;
  }
  for (int j = rank - 1; j >= 0; j--) {
    double solution = last[j] / matrix[j][j];
    for (int i = 0; i < j; i++) last[i] -= solution * matrix[j][i];
    d[powers[j]] = -solution * sizes[used] / sizes[j];
  }
}

void pade_weights(const double *d, int count, int lowest, int highest, const double *s,
                  int64_t trials, int derivative, double *weights) {
  double basis[count], above[3][count], below[3];
  for (int64_t trial = 0; trial < trials; trial++, weights += count) {
    basis[0] = 1;
    for (int p = 1; p < count; p++) basis[p] = basis[p - 1] * s[trial];
    for (int n = 0; n <= derivative; n++) {
      below[n] = dot(d, basis, 0, count);
      for (int k = 0; k < count; k++) above[n][k] = 0;
      for (int p = lowest; p <= highest; p++)
        for (int k = 0; k <= p; k++) above[n][k] += d[p - k] * basis[p];
      for (int p = count - 1; p >= 0; p--) basis[p] = p ? p * basis[p - 1] : 0;
    }
    for (int k = 0; k < count; k++) {
      double value = weights[k] = above[0][k] / below[0];
      if (derivative >= 1) weights[k] = (above[1][k] - value * below[1]) / below[0];
      if (derivative == 2)
        weights[k] = (above[2][k] - 2 * weights[k] * below[1] - value * below[2]) / below[0];
    }
  }
}
