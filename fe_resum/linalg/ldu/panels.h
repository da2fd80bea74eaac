#include <stdint.h>

/* Compressed rows, with the place of each entry in an array of values. */
typedef struct {
  const int32_t *starts, *columns, *sources;
} Rows;

/* L D U of a reordered matrix, in panels of up to 8 neighbouring columns that share their rows.
   A panel holds its square diagonal block, with 1 / D on the diagonal, then its other rows. */
typedef struct {
  int32_t size;
  int32_t eliminated; /* the columns after these only receive their Schur complement */
  int32_t panel_count, eliminated_panels;
  int32_t *order, *places; /* the unknown at each place, and the inverse */
  int32_t *firsts;         /* each panel's first column */
  int32_t *heights, *rows; /* how many rows it can have below the diagonal block, and which */
  int32_t *kept_heights, *kept_rows; /* the same without those that proved negligible */
  int64_t row_count, value_count;    /* kept in all panels, on one side of the diagonal */
  int64_t products;                  /* of a number with a line of a front, on one side */
  double *lower, *upper; /* L and the transpose of U; one array if symmetric */
} Panels;

void find_parents(const Panels *panels, const Rows *pattern, int32_t *parents, int32_t *work);
void postorder(int32_t count, const int32_t *parents, int32_t *places, int32_t *work);
void find_panels(Panels *panels, const Rows *pattern, const int32_t *parents, int32_t *work);
void find_rows(const Panels *panels, const Rows *pattern, const int32_t *parents, int64_t *ends,
               int32_t *work);
void factorise(Panels *panels, const Rows *matrix, const Rows *transpose, const double *entries,
               const double *negligible, double *complement, int32_t *work, int64_t *cursors,
               double *fronts);
