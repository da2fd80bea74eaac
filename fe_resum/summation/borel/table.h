#include <stdint.h>

/* A table holds one rational function of the Borel variable for each entry, in blocks of
   borel_lanes() entries. A block has `rows` = 3 + (numerator + denominator + 1) + denominator rows
   of that many doubles, and the table starts on a multiple of 64 bytes. */
int borel_lanes(void);

/* Fits two tables, of degrees[0..1] and degrees[2..3] (numerator, denominator), to the Borel
   transform of terms[1..order]. No function has a pole near the ray whose angle has this cosine. */
void borel_fit(const double *terms, int order, int64_t size, const int32_t *degrees, double noise,
               double cosine, double *first_table, double *second_table);

/* out[trial][entry] = a derivative of the real part of s * sum(weights * function(s * nodes)).
   The rule holds nodes and weights, `points` of each, a multiple of 4; if `rotated`, their
   imaginary parts follow. */
void borel_integrate(const double *table, int numerator, int denominator, int64_t size,
                     const double *rule, int points, int rotated, const double *s, int trials,
                     int derivative, double *out);
