/* Pade approximants of the Borel transform and their Laplace integrals, one entry to a SIMD lane.
   No entry's result depends on its neighbours, so none depends on the partition among ranks. */
#include "table.h"

#include <math.h>
#include <string.h>

#if defined(__AVX512F__)
enum { LANES = 8 };
#elif defined(__AVX__)
enum { LANES = 4 };
#else
enum { LANES = 2 };
#endif
enum { CHUNK = 32 };                             /* blocks that pool their entries to be refitted */
enum { LENGTH, FREQUENCY, AMPLITUDE, NUMERATOR }; /* rows of a block; the denominator follows */

typedef double pack __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));
typedef struct { pack real, imaginary; } complex_pack;
#define INLINE static inline __attribute__((always_inline))

static const pack ZERO = {0};
static const double ROUNDER = 0x1.8p52; /* adding it leaves the nearest integer in the low bits */

INLINE pack choose(mask when, pack yes, pack no) {
  return (pack)((when & (mask)yes) | (~when & (mask)no));
}
INLINE pack larger(pack a, pack b) { return choose(a > b, a, b); }
INLINE pack smaller(pack a, pack b) { return choose(a < b, a, b); }
INLINE pack magnitude(pack a) { return (pack)((mask)a & INT64_MAX); }
INLINE pack clamp(pack a, double bound) { return larger(smaller(a, ZERO + bound), ZERO - bound); }
INLINE pack nearest(pack a) { return (a + ROUNDER) - ROUNDER; }
INLINE pack two_to(pack a) { return (pack)((((mask)(clamp(a, 1000) + ROUNDER) + 1023) & 2047) << 52); }
INLINE pack exponent(pack a) {
  return (pack)(((mask)magnitude(a) >> 52) | (mask)(ZERO + ROUNDER)) - (ROUNDER + 1023);
}
INLINE int all(mask when) {
  int64_t result = -1;
  for (int lane = 0; lane < LANES; lane++) result &= when[lane];
  return result != 0;
}
INLINE pack dot(const pack *a, const pack *b, int length) {
  pack even = length % 2 ? a[length - 1] * b[length - 1] : ZERO, odd = ZERO;
  for (int i = 0; i + 1 < length; i += 2) even += a[i] * b[i], odd += a[i + 1] * b[i + 1];
  return even + odd;
}

int borel_lanes(void) { return LANES; }

/* Turns terms into b, the transform being amplitude * sum(b[k] * (frequency * xi)^k), with powers
   of two that level the later coefficients and bring the largest near 1. */
static void balance(pack *b, int count, const double *mantissas, const double *exponents,
                    pack *frequency, pack *amplitude) {
  const pack absent = ZERO - 1e6;
  pack size[count], slope = -absent, top = absent;
  for (int k = 0; k < count; k++) {
    b[k] = choose(magnitude(b[k]) > 1e-305, b[k], ZERO);
    size[k] = choose(b[k] != 0, exponent(b[k]) + exponents[k], absent);
  }
  for (int late = count > 2 ? count - 2 : 1; late < count; late++) {
    pack steepest = absent;
    for (int k = 0; k < late && k <= count / 2; k++)
      steepest = larger(steepest, (size[k] - size[late]) * (1.0 / (late - k)));
    slope = smaller(slope, choose(b[late] != 0, steepest, slope));
  }
  slope = nearest(clamp(choose(magnitude(slope) < 3000, slope, ZERO), 900.0 / count));
  for (int k = 0; k < count; k++) top = larger(top, size[k] + slope * (double)k);
  top = clamp(top, 1000);
  for (int k = 0; k < count; k++) {
    pack shift = slope * (double)k + exponents[k] - top, half = nearest(shift * 0.5);
    b[k] = b[k] * two_to(half) * two_to(shift - half) * mantissas[k];
  }
  *frequency = two_to(-slope);
  *amplitude = two_to(top);
}

/* The denominator q, by Gram-Schmidt on the Hankel system. It stops at the lowest degree that
   explains the coefficients to their noise, so that neither noise nor a degenerate table leaves a
   spurious pole-zero pair. Tells the lanes in which the approximant exists. */
INLINE mask solve_hankel(const pack *b, int numerator, int degree, double noise, pack *q) {
  pack column[degree + 1][degree], above[degree + 1][degree + 1], initial[degree + 1];
  for (int i = 0; i < degree; i++) {
    int k = numerator + 1 + i, last = k < degree ? k : degree;
    pack total = ZERO + 1e-300;
    for (int j = 0; j <= last; j++) total += magnitude(b[k - j]);
    pack scale = two_to(-exponent(total));
    for (int j = 0; j <= degree; j++) column[j][i] = j <= last ? b[k - j] * scale : ZERO;
  }
  for (int j = 0; j <= degree; j++) initial[j] = dot(column[j], column[j], degree);
  pack left = initial[0];
  for (int j = 1; j <= degree; j++) {
    pack pivot[degree];
    for (int i = 0; i < degree; i++) pivot[i] = column[j][i];
    pack square = dot(pivot, pivot, degree);
    mask useful = (square > 1e-30 * initial[j] + 1e-280) & (left > noise * noise * initial[0]);
    pack inverse = choose(useful, 1 / square, ZERO);
    for (int next = j + 1; next <= degree + 1; next++) {
      int k = next > degree ? 0 : next; /* column 0 is the right-hand side */
      pack along = above[j][k] = dot(pivot, column[k], degree) * inverse;
      for (int i = 0; i < degree; i++) column[k][i] -= along * pivot[i];
    }
    left = dot(column[0], column[0], degree);
  }
  for (int j = degree; j > 0; j--) {
    pack sum = above[j][0];
    for (int k = degree; k > j; k--) sum += above[j][k] * q[k];
    q[j] = -sum;
  }
  return left <= (1e-22 + noise * noise) * initial[0];
}

/* A constant degree keeps the columns in registers. */
static mask solve_denominator(const pack *b, int numerator, int degree, double noise, pack *q) {
#define SOLVE(DEGREE) case DEGREE: return solve_hankel(b, numerator, DEGREE, noise, q)
  switch (degree) {
    SOLVE(5); SOLVE(6); SOLVE(7); SOLVE(8); SOLVE(9); SOLVE(10);
  }
  return solve_hankel(b, numerator, degree, noise, q);
}

/* Lanes in which q, with q[0] = 1, has no root on or near the positive axis. Between the ends of
   a geometric grid a root shows as a change of sign, and a close pair of roots as a dip. */
static mask clear_of_axis(const pack *q, int degree) {
  enum { GRID = 40, GROUP = 8 };
  const double low = 0x1p-7, ratio = 1.3, high = 160;
  mask positive = ZERO == 0;
  for (int j = 1; j <= degree; j++) positive &= q[j] >= 0;
  if (all(positive)) return positive;
  pack inner = ZERO, outer = ZERO, leading = ZERO + 1, value[GRID];
  double small = 1, large = 1, z = low;
  for (int j = 1; j <= degree; j++) {
    small *= low * ratio, large *= high;
    inner -= smaller(q[j], ZERO) * small;
    outer -= smaller(q[j], ZERO) * large;
    leading = choose(q[j] != 0, q[j] * large, leading);
  }
  mask clear = (inner < 0.5) & (outer < 0.5 * leading);
  for (int first = 0; first < GRID; first += GROUP) {
    double at[GROUP];
    pack sum[GROUP];
    for (int g = 0; g < GROUP; g++, z *= ratio) at[g] = z, sum[g] = q[degree];
    for (int j = degree - 1; j >= 0; j--)
      for (int g = 0; g < GROUP; g++) sum[g] = sum[g] * at[g] + q[j];
    for (int g = 0; g < GROUP; g++) value[first + g] = sum[g];
  }
  for (int g = 1; g < GRID - 1; g++)
    clear &= (value[g] > 0) & (value[g - 1] * value[g + 1] < 4 * value[g] * value[g]);
  return positive | clear;
}

static mask clear_of_ray(const pack *q, int degree, double cosine) {
  if (cosine == 1) return clear_of_axis(q, degree);
  pack square[2 * degree + 1]; /* of |q| along the ray */
  double cosines[degree + 1];
  for (int j = 0; j <= degree; j++)
    cosines[j] = j > 1 ? 2 * cosine * cosines[j - 1] - cosines[j - 2] : j ? cosine : 1;
  for (int k = 0; k <= 2 * degree; k++) square[k] = ZERO;
  for (int i = 0; i <= degree; i++)
    for (int j = 0; j <= degree; j++) square[i + j] += q[i] * q[j] * cosines[i > j ? i - j : j - i];
  return clear_of_axis(square, 2 * degree);
}

/* One approximant p / q of each lane; tells the lanes in which it may be used. */
static mask approximate(const pack *b, int order, int numerator, int degree, double noise,
                        double cosine, pack *p, pack *q) {
  mask usable = ZERO == 0;
  q[0] = ZERO + 1;
  if (degree) {
    usable = solve_denominator(b, numerator, degree, noise, q);
    usable &= clear_of_ray(q, degree, cosine);
    mask terminates = (b[order - 1] == 0) & (b[order - 2] == 0);
    for (int j = 1; j <= degree; j++) usable &= ~terminates | (q[j] == 0);
  }
  for (int k = 0; k <= numerator; k++) {
    pack sum = b[k];
    for (int j = 1; j <= k && j <= degree; j++) sum += q[j] * b[k - j];
    p[k] = sum;
  }
  return usable;
}

/* Entries whose approximant is unusable trade a degree of the denominator for one of the numerator
   and try again, which keeps the order of accuracy and ends at the polynomial. */
static void fit_chunk(int order, int blocks, pack b[][order], int numerator, int denominator,
                      double noise, double cosine, pack *table) {
  int count = numerator + denominator + 1, rows = NUMERATOR + count + denominator;
  int waiting[CHUNK * LANES], left = 0;
  pack p[count], q[denominator + 1], gathered[order];
  for (int block = 0; block < blocks; block++) {
    pack *row = table + block * rows;
    mask usable = approximate(b[block], order, numerator, denominator, noise, cosine,
                              row + NUMERATOR, q);
    row[LENGTH] = ZERO + (double)(numerator + 1);
    for (int j = 1; j <= denominator; j++) row[NUMERATOR + count + j - 1] = q[j];
    for (int lane = 0; lane < LANES; lane++)
      if (!usable[lane]) waiting[left++] = block * LANES + lane;
  }
  for (int degree = denominator - 1; left; degree--) {
    int total = left, length = count - degree;
    left = 0;
    for (int first = 0; first < total; first += LANES) {
      for (int lane = 0; lane < LANES; lane++) {
        unsigned entry = waiting[first + lane < total ? first + lane : first];
        for (int k = 0; k < order; k++) gathered[k][lane] = b[entry / LANES][k][entry % LANES];
      }
      mask usable = approximate(gathered, order, length - 1, degree, noise, cosine, p, q);
      for (int lane = 0; lane < LANES && first + lane < total; lane++) {
        int entry = waiting[first + lane], place = entry % LANES;
        if (!usable[lane]) {
          waiting[left++] = entry;
          continue;
        }
        pack *row = table + entry / LANES * rows;
        for (int k = row[LENGTH][0]; k < length; k++) row[NUMERATOR + k] = ZERO;
        row[LENGTH] = ZERO + (double)length;
        for (int k = 0; k < length; k++) row[NUMERATOR + k][place] = p[k][lane];
        for (int j = 1; j <= denominator; j++)
          row[NUMERATOR + count + j - 1][place] = j <= degree ? q[j][lane] : 0;
      }
    }
  }
}

void borel_fit(const double *terms, int order, int64_t size, const int32_t *degrees, double noise,
               double cosine, double *first_table, double *second_table) {
  double mantissas[order], exponents[order]; /* of 1 / k! */
  for (int k = 0; k < order; k++) {
    int shift;
    mantissas[k] = frexp(k ? mantissas[k - 1] / k : 1, &shift);
    exponents[k] = shift + (k ? exponents[k - 1] : 0);
  }
  pack b[CHUNK][order], frequency[CHUNK], amplitude[CHUNK];
  for (int64_t first = 0; first < size; first += CHUNK * LANES) {
    int entries = size - first < CHUNK * LANES ? size - first : CHUNK * LANES;
    int whole = entries / LANES, blocks = (entries + LANES - 1) / LANES;
    for (int k = 0; k < order; k++) {
      const double *term = terms + (k + 1) * size + first;
      for (int block = 0; block < whole; block++)
        memcpy(&b[block][k], term + block * LANES, sizeof(pack));
      if (whole == blocks) continue;
      b[whole][k] = ZERO;
      memcpy(&b[whole][k], term + whole * LANES, entries % LANES * sizeof(double));
    }
    for (int block = 0; block < blocks; block++) {
      int64_t ahead = first + (CHUNK + block) * LANES;
      for (int k = 1; k <= order && ahead < size; k++) __builtin_prefetch(terms + k * size + ahead);
      balance(b[block], order, mantissas, exponents, frequency + block, amplitude + block);
    }
    for (int which = 0; which < 2; which++) {
      int numerator = degrees[2 * which], denominator = degrees[2 * which + 1];
      int rows = NUMERATOR + numerator + 2 * denominator + 1;
      pack *table = (pack *)(which ? second_table : first_table) + first / LANES * rows;
      for (int block = 0; block < blocks; block++) {
        table[block * rows + FREQUENCY] = frequency[block];
        table[block * rows + AMPLITUDE] = amplitude[block];
      }
      fit_chunk(order, blocks, b, numerator, denominator, noise, cosine, table);
    }
  }
}

/* Horner's rule at four points. value[d] is derivative d over d!; `monic` adds a constant term 1. */
INLINE void horner(const pack *coefficients, int length, int monic, const pack *z, int derivative,
                   pack value[3][4]) {
  for (int i = 0; i < 4; i++) value[0][i] = value[1][i] = value[2][i] = ZERO;
  for (int k = length - 1; k >= -monic; k--) {
    pack coefficient = k < 0 ? ZERO + 1 : coefficients[k];
    for (int i = 0; i < 4; i++) {
      for (int d = derivative; d > 0; d--) value[d][i] = value[d][i] * z[i] + value[d - 1][i];
      value[0][i] = value[0][i] * z[i] + coefficient;
    }
  }
}

INLINE pack along_axis(const pack *row, const pack *q, int degree, const double *rule, int points,
                       double s, int derivative) {
  pack total = ZERO;
  for (int first = 0; first < points; first += 4) {
    pack rate[4], z[4], top[3][4], bottom[3][4];
    for (int i = 0; i < 4; i++) rate[i] = row[FREQUENCY] * rule[first + i], z[i] = rate[i] * s;
    horner(row + NUMERATOR, row[LENGTH][0], 0, z, derivative, top);
    horner(q, degree, 1, z, derivative, bottom);
    for (int i = 0; i < 4; i++) {
      pack inverse = 1 / bottom[0][i], value = top[0][i] * inverse;
      pack slope = (top[1][i] - value * bottom[1][i]) * inverse;
      pack bend = (top[2][i] - value * bottom[2][i] - slope * bottom[1][i]) * inverse;
      total += rule[points + first + i] * (derivative == 0   ? s * value
                                           : derivative == 1 ? value + z[i] * slope
                                                             : 2 * rate[i] * (slope + z[i] * bend));
    }
  }
  return total;
}

INLINE complex_pack product_plus(complex_pack a, complex_pack b, complex_pack c) {
  return (complex_pack){a.real * b.real - a.imaginary * b.imaginary + c.real,
                        a.real * b.imaginary + a.imaginary * b.real + c.imaginary};
}

static pack along_ray(const pack *row, const pack *q, int degree, const double *rule, int points,
                      double s, int derivative) {
  const complex_pack none = {ZERO, ZERO};
  complex_pack total = none;
  for (int i = 0; i < points; i++) {
    complex_pack rate = {row[FREQUENCY] * rule[i], row[FREQUENCY] * rule[2 * points + i]};
    complex_pack weight = {ZERO + rule[points + i], ZERO + rule[3 * points + i]};
    complex_pack z = {rate.real * s, rate.imaginary * s};
    complex_pack value[3] = {none, none, none}, minus_q[3] = {none, none, none};
    for (int k = row[LENGTH][0] - 1; k >= 0; k--)
      for (int d = derivative; d >= 0; d--)
        value[d] = product_plus(value[d], z, d ? value[d - 1] : (complex_pack){row[NUMERATOR + k], ZERO});
    for (int k = degree; k >= 0; k--)
      for (int d = derivative; d >= 0; d--)
        minus_q[d] = product_plus(minus_q[d], z, d ? minus_q[d - 1] : (complex_pack){k ? -q[k - 1] : ZERO - 1, ZERO});
    pack size = magnitude(minus_q[0].real) + magnitude(minus_q[0].imaginary);
    pack real = minus_q[0].real / size, imaginary = minus_q[0].imaginary / size;
    size *= real * real + imaginary * imaginary;
    complex_pack inverse = {-real / size, imaginary / size};
    for (int d = 0; d <= derivative; d++) {
      for (int j = 1; j <= d; j++) value[d] = product_plus(value[d - j], minus_q[j], value[d]);
      value[d] = product_plus(value[d], inverse, none);
    }
    complex_pack part = derivative ? product_plus(z, value[derivative], value[derivative - 1]) : value[0];
    total = product_plus(weight, derivative == 2 ? product_plus(rate, part, none) : part, total);
  }
  return total.real * (derivative ? derivative : s);
}

void borel_integrate(const double *table, int numerator, int denominator, int64_t size,
                     const double *rule, int points, int rotated, const double *s, int trials,
                     int derivative, double *out) {
  const pack *row = (const pack *)table;
  int count = numerator + denominator + 1;
  for (int64_t first = 0; first < size; first += LANES, row += NUMERATOR + count + denominator) {
    const pack *q = row + NUMERATOR + count, *ahead = row + 4 * (NUMERATOR + count + denominator);
    /* The unused rows of the numerators leave gaps, at which the processor stops reading ahead. */
    if (size - first > 4 * LANES) {
      for (int k = 0; k <= NUMERATOR + numerator + 1; k++) __builtin_prefetch(ahead + k);
      for (int k = 0; k < denominator; k++) __builtin_prefetch(ahead + NUMERATOR + count + k);
    }
    for (int trial = 0; trial < trials; trial++) {
      pack sum = rotated           ? along_ray(row, q, denominator, rule, points, s[trial], derivative)
                 : derivative == 0 ? along_axis(row, q, denominator, rule, points, s[trial], 0)
                 : derivative == 1 ? along_axis(row, q, denominator, rule, points, s[trial], 1)
                                   : along_axis(row, q, denominator, rule, points, s[trial], 2);
      sum *= row[AMPLITUDE];
      if (size - first >= LANES) memcpy(out + trial * size + first, &sum, sizeof(pack));
      else memcpy(out + trial * size + first, &sum, (size - first) * sizeof(double));
    }
  }
}
