#include "tape.h"

#include <math.h>
#include <string.h>

/* sums[i] = sum over first <= j <= last of (weight + j * growth) x_j[i] y_(k-j)[i], with the
   accumulators of width entries held in registers. */
#define CONVOLVE(width)                                                                    \
  for (; i + width <= n; i += width) {                                                     \
    double total[width] = {0};                                                             \
    for (int j = first; j <= last; j++) {                                                  \
      const double *p = x + j * x_stride + i, *q = y + (k - j) * y_stride + i;             \
      double factor = weight + j * growth;                                                 \
      _Pragma("omp simd") for (int l = 0; l < width; l++) total[l] += factor * p[l] * q[l]; \
    }                                                                                      \
    for (int l = 0; l < width; l++) sums[i + l] = total[l];                                \
  }

static inline __attribute__((always_inline)) void convolve(
    int64_t n, int k, int first, int last, double weight, double growth, const double *x,
    int64_t x_stride, const double *y, int64_t y_stride, double *sums) {
  int64_t i = 0;
  CONVOLVE(32)
  CONVOLVE(16)
  CONVOLVE(1)
}

#define EACH(value)                                                      \
  _Pragma("omp simd") for (int64_t i = 0; i < n; i++) out[i] = (value); \
  break

void run_tape(const Instruction *tape, int64_t count, int k, double *block, double *shared) {
  double *memory[2] = {block, shared};
  for (const Instruction *step = tape; step < tape + count; step++) {
    const int64_t n = step->length;
    const int64_t out_stride = step->result.stride;
    const int64_t a_stride = step->a.stride, b_stride = step->b.stride;
    double *out0 = memory[step->result.shared] + step->result.offset;
    const double *a0 = memory[step->a.shared] + step->a.offset;
    const double *b0 = memory[step->b.shared] + step->b.offset;
    const double *c = memory[step->c.shared] + step->c.offset;
    double *out = out0 + k * out_stride;
    const double *a = a0 + k * a_stride, *b = b0 + k * b_stride;
    switch ((enum operation)step->operation) {
      case OP_COPY: memcpy(out, a, n * sizeof(double)); break;
      case OP_ADD: EACH(a[i] + b[i]);
      case OP_SUBTRACT: EACH(a[i] - b[i]);
      case OP_NEGATE: EACH(-a[i]);
      case OP_SELECT: EACH(c[i] != 0 ? a[i] : b[i]);
      case OP_GATHER: EACH(a[step->indices[i]]);
      case OP_MATRIX:
        for (int64_t i = 0; i < n; i++) {
          double total = 0;
          for (int32_t j = step->row_starts[i]; j < step->row_starts[i + 1]; j++)
            total += step->entries[j] * a[step->indices[j]];
          out[i] = total;
        }
        break;
      case OP_SCALE: EACH(a[i] * b[i]);
      case OP_SPREAD_SCALE:
        for (int64_t i = 0; i < n; i += LANES) {
          const double *p = a + i * step->a_moves, *q = b + i * step->b_moves;
#pragma omp simd
          for (int l = 0; l < LANES; l++) out[i + l] = p[l] * q[l];
        }
        break;
      case OP_UNSCALE: EACH(a[i] / b[i]);
      case OP_POW: EACH(b[i] == 0.5 ? sqrt(a[i]) : pow(a[i], b[i]));
      case OP_ATAN2: EACH(atan2(a[i], b[i]));
      case OP_SIGN: EACH(a[i] > 0 ? 1 : a[i] < 0 ? -1 : a[i]);
      case OP_POSITIVE: EACH(a[i] > 0 ? 1 : 0);
      case OP_EXP: EACH(exp(a[i]));
      case OP_EXPM1: EACH(expm1(a[i]));
      case OP_LOG: EACH(log(a[i]));
      case OP_LOG1P: EACH(log1p(a[i]));
      case OP_SIN: EACH(sin(a[i]));
      case OP_COS: EACH(cos(a[i]));
      case OP_TAN: EACH(tan(a[i]));
      case OP_SINH: EACH(sinh(a[i]));
      case OP_COSH: EACH(cosh(a[i]));
      case OP_TANH: EACH(tanh(a[i]));
      case OP_ASIN: EACH(asin(a[i]));
      case OP_ACOS: EACH(acos(a[i]));
      case OP_ATAN: EACH(atan(a[i]));
      case OP_ASINH: EACH(asinh(a[i]));
      case OP_ACOSH: EACH(acosh(a[i]));
      case OP_ATANH: EACH(atanh(a[i]));
      case OP_ERF: EACH(erf(a[i]));
      case OP_JN: EACH(jn((int)b[i], a[i]));
      case OP_YN: EACH(yn((int)b[i], a[i]));
      case OP_PRODUCT: convolve(n, k, 0, k, 1, 0, a0, a_stride, b0, b_stride, out); break;
      case OP_SPREAD_PRODUCT:
        for (int64_t i = 0; i < n; i += LANES)
          convolve(LANES, k, 0, k, 1, 0, a0 + i * step->a_moves, a_stride, b0 + i * step->b_moves,
                   b_stride, out + i);
        break;
      case OP_QUOTIENT: /* from out * b = a */
        convolve(n, k, 1, k, 1, 0, b0, b_stride, out0, out_stride, out);
        /* An overflowed divisor, as in a steep 1 / (1 + exp(-x)), leaves nothing to any order. */
        EACH(fabs(b0[i]) == INFINITY ? 0 : (a[i] - out[i]) / b0[i]);
      case OP_POWER: /* from a * out' = b * a' * out */
        for (int64_t start = 0; start < n; start += 128) {
          int64_t width = n - start < 128 ? n - start : 128;
          double rising[128], falling[128];
          convolve(width, k, 1, k, 0, 1, a0 + start, a_stride, out0 + start, out_stride, rising);
          convolve(width, k, 1, k, k, -1, a0 + start, a_stride, out0 + start, out_stride, falling);
          /* A real power of zero has no series; held at zero, it is left to the residual check. */
          for (int64_t l = 0, i = start; l < width; l++, i++)
            out[i] = a0[i] == 0 ? 0 : (b0[i] * rising[l] - falling[l]) / (k * a0[i]);
        }
        break;
      case OP_CHAIN: /* from out' = a' * b, where b is the function's slope */
        convolve(n, k, 1, k, 0, 1.0 / k, a0, a_stride, b0, b_stride, out);
        /* Nor does an exp that has underflowed, as exp(-1 / t) at 0. */
        EACH(out0[i] == 0 && b0[i] == 0 ? 0 : out[i]);
    }
  }
}
