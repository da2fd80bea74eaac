#include "jets/tape.h"

/* Tables that share one scalar basis in one side's cells. */
typedef struct {
  int64_t vector, functions, variant_count, table_count;
  const int32_t *positions; /* [block][function][lane] in the vector */
  const int32_t *variants;  /* [block] */
  const double *tables;     /* [table][variant][point][function] */
  const Place *places;      /* [table]: the values at the points */
  const int32_t *held;      /* [table]: how many of the points they are held at */
} Stencil;

typedef struct {
  int64_t block_count, block_size, points, input_count, output_count, instruction_count;
  int64_t fixed_size, term_size; /* a block holds its fixed data, then term after term */
  const Stencil *inputs, *outputs;
  const Instruction *tape;
  double *blocks, *shared;
  double *const *vectors;
} Kernel;

/* Evaluates term k of the vectors at the points, runs the tape, and adds the outputs' integrals,
   times scale, to result. A null result only brings the stored terms up to date. */
void integrate(const Kernel *kernel, int k, double scale, double *result);
