#include <stdint.h>

/* Upper triangle r (count x count, row-major, zero on entry) of the QR factorisation whose columns
   are the count rows of terms, taken at the given entries and multiplied by their scales. */
void triangular_factor(const double *terms, int count, int64_t length, const int64_t *entries,
                       const double *scales, int64_t size, double *r);

/* The sum of the squares of some sorted entries of a vector, each times its scale. */
double scaled_square(const double *vector, const double *scales, const int64_t *entries,
                     int64_t size);
