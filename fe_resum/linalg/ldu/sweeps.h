#include "panels.h"

/* Solves for up to 3 interleaved right-hand sides at once, in the reordered vector `work`. */
typedef struct {
  const Panels *panels;
  int32_t components;
  const int32_t *outer; /* the caller's row of each eliminated column */
  double *work;
} Sweeps;

void sweep_forward(const Sweeps *sweeps, const double *right_side);
void sweep_backward(const Sweeps *sweeps, double *solution);
