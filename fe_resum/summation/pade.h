#include <stdint.h>

/* Minimises |u[N] + d[1] u[N-1] + ... + d[N-1] u[1]| with the lowest degree that can. The u are
   the N + 1 columns of a row-major matrix, and d is zero on entry. `work` is as large as they. */
void fit_denominator(const double *columns, int64_t rows, int order, double *d, double *work);

/* For each of the `trials` values of s, the `count` weights (or a derivative, up to the second)
   sum(d[p - k] s^p for lowest <= p <= highest) / sum(d[p] s^p), one for each term k. */
void pade_weights(const double *d, int count, int lowest, int highest, const double *s,
                  int64_t trials, int derivative, double *weights);
