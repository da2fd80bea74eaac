#include <stdint.h>

/* Entities that a block holds side by side, point after point. layout.py has the same. */
enum { LANES = 16 };

enum operation {
  OP_COPY, OP_ADD, OP_SUBTRACT, OP_NEGATE, OP_SELECT, OP_GATHER, OP_MATRIX,
  /* These use the current term only. */
  OP_SCALE, OP_UNSCALE, OP_SPREAD_SCALE,
  /* First terms only. */
  OP_POW, OP_ATAN2, OP_SIGN, OP_POSITIVE, OP_EXP, OP_EXPM1, OP_LOG, OP_LOG1P, OP_SIN, OP_COS,
  OP_TAN, OP_SINH, OP_COSH, OP_TANH, OP_ASIN, OP_ACOS, OP_ATAN, OP_ASINH, OP_ACOSH, OP_ATANH,
  OP_ERF, OP_JN, OP_YN,
  /* Recurrences over all earlier terms. */
  OP_PRODUCT, OP_SPREAD_PRODUCT, OP_QUOTIENT, OP_POWER, OP_CHAIN
};

/* Term k starts at offset + k * stride, in the memory of one block or in that shared by all. */
typedef struct {
  int64_t shared, offset, stride;
} Place;

typedef struct {
  int64_t operation, length;
  Place result, a, b, c;
  int64_t a_moves, b_moves; /* in a spread: 0 if one value serves all points of an entity, or 1 */
  const int32_t *indices, *row_starts;
  const double *entries;
} Instruction;

/* Computes term k of each instruction's result. */
void run_tape(const Instruction *tape, int64_t count, int k, double *block, double *shared);
