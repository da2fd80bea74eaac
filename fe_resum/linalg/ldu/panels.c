/* Left-looking supernodal elimination without pivoting (after Ng and Peyton 1993). */
#include "panels.h"

#include <math.h>
#include <string.h>

enum { WIDTH = 8 };       /* sweeps.c and factor.py have the same */
enum { SPARE_ZEROS = 12 }; /* starting a panel costs about as much as this many entries */

#define EACH_ENTRY(entry, matrix, place)                              \
  for (int32_t entry = (matrix)->starts[panels->order[place]];        \
       entry < (matrix)->starts[panels->order[place] + 1]; entry++)

/* The elimination tree. A root's parent is the size, and uneliminated columns form one chain. */
void find_parents(const Panels *panels, const Rows *pattern, int32_t *parents, int32_t *ancestors) {
  for (int32_t row = 0; row < panels->size; row++) {
    parents[row] = ancestors[row] = row < panels->eliminated ? panels->size : row + 1;
    EACH_ENTRY(entry, pattern, row) {
      for (int32_t column = panels->places[pattern->columns[entry]], next;
           column < row && column < panels->eliminated; column = next) {
        next = ancestors[column];
        ancestors[column] = row;
        if (next == panels->size) parents[column] = row;
      }
    }
  }
}

/* New places that make every subtree contiguous. */
void postorder(int32_t count, const int32_t *parents, int32_t *places, int32_t *ends) {
  for (int32_t node = 0; node < count; node++) ends[node] = 1;
  for (int32_t node = 0; node < count; node++)
    if (parents[node] < count) ends[parents[node]] += ends[node];
  ends[count] = count;
  for (int32_t node = count - 1; node >= 0; node--) {
    int32_t *end = ends + (parents[node] < count ? parents[node] : count), subtree = ends[node];
    ends[node] = places[node] = *end - 1;
    *end -= subtree;
  }
}

/* Fills `firsts` and `heights` from their ends, and counts the panels. */
void find_panels(Panels *panels, const Rows *pattern, const int32_t *parents, int32_t *work) {
  const int32_t size = panels->size, eliminated = panels->eliminated;
  int32_t *counts = work, *seen = work + size;
  for (int32_t row = 0; row < size; row++) {
    counts[row] = row < eliminated ? 0 : size - 1 - row;
    seen[row] = row;
    EACH_ENTRY(entry, pattern, row) {
      for (int32_t column = panels->places[pattern->columns[entry]];
           column < row && column < eliminated && seen[column] != row; column = parents[column]) {
        seen[column] = row;
        counts[column]++;
      }
    }
  }
  int32_t slot = size;
  panels->firsts[slot] = size;
  panels->eliminated_panels = 0;
  for (int32_t last = size - 1, first; last >= 0; last = first - 1) {
    for (first = last; first > 0 && first != eliminated && last - first + 1 < WIDTH; first--) {
      int32_t zeros = counts[last] + last - first + 1 - counts[first - 1];
      if (parents[first - 1] > last || zeros > SPARE_ZEROS + counts[last] / 8) break;
    }
    panels->firsts[--slot] = first;
    panels->heights[slot] = counts[last];
    panels->eliminated_panels += last < eliminated;
  }
  panels->panel_count = size - slot;
}

static void number_columns(const Panels *panels, int32_t *panel_of) {
  for (int32_t panel = 0; panel < panels->panel_count; panel++)
    for (int32_t j = panels->firsts[panel]; j < panels->firsts[panel + 1]; j++) panel_of[j] = panel;
}

/* `ends` holds where each eliminated panel's rows start, and is moved along them. */
void find_rows(const Panels *panels, const Rows *pattern, const int32_t *parents, int64_t *ends,
               int32_t *work) {
  int32_t *panel_of = work, *seen = work + panels->size;
  number_columns(panels, panel_of);
  for (int32_t row = 0; row < panels->size; row++) {
    seen[panel_of[row]] = row;
    EACH_ENTRY(entry, pattern, row) {
      int32_t column = panels->places[pattern->columns[entry]];
      while (column < row && column < panels->eliminated && seen[panel_of[column]] != row) {
        int32_t panel = panel_of[column];
        seen[panel] = row;
        panels->rows[ends[panel]++] = row;
        column = parents[panels->firsts[panel + 1] - 1];
      }
    }
  }
}

typedef double Line[WIDTH];
/* Half a line, which is what most processors hold in a register. */
typedef double Half __attribute__((vector_size(4 * WIDTH), aligned(8)));
enum { HALF = WIDTH / 2 };
enum { BATCH = 4 }; /* rows whose sums are independent and together just fill the registers */

#define INLINE static inline __attribute__((always_inline))
#define UNROLLED _Pragma("GCC unroll 8") for
/* Loops over a width that is not known: unrolling them only makes the first use slow. */
#define ROLLED _Pragma("GCC unroll 1") for

INLINE void subtract_batch(const int width, const int halves, const int batch, double *front,
                           const int32_t *slots, const int32_t *rows, const double *left,
                           const double *scaled) {
  Half totals[BATCH][2] = {{{0}}};
  UNROLLED(int j = 0; j < width; j++) UNROLLED(int i = 0; i < batch; i++)
    UNROLLED(int h = 0; h < halves; h++)
      totals[i][h] += left[i * width + j] * ((const Half *)(scaled + j * WIDTH))[h];
  UNROLLED(int i = 0; i < batch; i++) {
    Half *line = (Half *)(front + (int64_t)slots[rows[i]] * WIDTH);
    UNROLLED(int h = 0; h < halves; h++) line[h] -= totals[i][h];
  }
}

INLINE void subtract_rows(const int width, const int halves, double *front, const int32_t *slots,
                          const int32_t *rows, int32_t count, const double *left,
                          const double *scaled) {
  for (; count >= BATCH; count -= BATCH, rows += BATCH, left += BATCH * width)
    subtract_batch(width, halves, BATCH, front, slots, rows, left, scaled);
  for (; count > 0; count--, rows++, left += width)
    subtract_batch(width, halves, 1, front, slots, rows, left, scaled);
}

/* Takes a finished panel's product off the front. Its first `met` rows are the front's columns. */
INLINE void subtract(const int width, int sides, Line *const front[2], const int32_t *slots,
                     const int32_t *rows, int32_t count, int met, const double *block,
                     const double *const given[2]) {
  _Alignas(64) Line scaled[2][WIDTH];
  int32_t columns[WIDTH];
  ROLLED(int i = 0; i < met; i++) columns[i] = slots[rows[i]];
  ROLLED(int j = 0; j < width; j++) {
    const double pivot = 1 / block[j * width + j];
    Half *lower = (Half *)scaled[0][j], *upper = (Half *)scaled[1][j];
    lower[0] = lower[1] = upper[0] = upper[1] = (Half){0};
    ROLLED(int i = 0; i < met; i++) {
      scaled[0][j][columns[i]] = pivot * given[1][i * width + j];
      scaled[1][j][columns[i]] = pivot * given[0][i * width + j];
    }
  }
  /* Often the columns that are met lie within half a line. */
  const int start = columns[0] < HALF ? 0 : HALF;
  const int narrow = columns[met - 1] < start + HALF;
  for (int side = 0; side < sides; side++) {
    double *target = (double *)front[side] + start;
    const double *right = (double *)scaled[side] + start;
    if (narrow) subtract_rows(width, 1, target, slots, rows, count, given[side], right);
    else subtract_rows(width, 2, target, slots, rows, count, given[side], right);
  }
}

/* Turns lines into multipliers, given the diagonal block's pivots and its other side. */
INLINE void divide(const int width, const Line *restrict lines, int32_t count,
                   const double *restrict inverses, const Line *restrict across,
                   double *restrict multipliers) {
  for (int32_t i = 0; i < count; i++, multipliers += width) {
    Half low = ((const Half *)lines[i])[0], high = ((const Half *)lines[i])[1];
    UNROLLED(int j = 0; j < width; j++) {
      const double multiplier = multipliers[j] = (j < HALF ? low : high)[j % HALF] * inverses[j];
      if (j + 1 < HALF) low -= multiplier * ((const Half *)across[j])[0];
      if (width > HALF) high -= multiplier * ((const Half *)across[j])[1];
    }
  }
}

/* Stores the factors of a front that has received all products. */
static void eliminate(int width, int sides, Line *const front[2], int32_t height,
                      double *const values[2]) {
  _Alignas(64) Line across[2][WIDTH];
  Line inverses;
  ROLLED(int j = 0; j < width; j++) {
    inverses[j] = values[0][j * width + j] = values[1][j * width + j] = 1 / front[0][j][j];
    Half *lower = (Half *)across[0][j], *upper = (Half *)across[1][j];
    lower[0] = lower[1] = upper[0] = upper[1] = (Half){0};
    ROLLED(int l = j + 1; l < width; l++)
      across[0][j][l] = front[1][l][j], across[1][j][l] = front[0][l][j];
    for (int side = 0; side < sides; side++) ROLLED(int i = j + 1; i < width; i++) {
        const double multiplier = values[side][i * width + j] = front[side][i][j] * inverses[j];
        UNROLLED(int h = 0; h < 2; h++)
          ((Half *)front[side][i])[h] -= multiplier * ((Half *)across[side][j])[h];
      }
  }
#define CASE(w) \
  case w: divide(w, front[side] + w, height, inverses, across[side], values[side] + w * w); break;
  ROLLED(int side = 0; side < sides; side++)
    switch (width) { CASE(1) CASE(2) CASE(3) CASE(4) CASE(5) CASE(6) CASE(7) CASE(8) }
}

/* Closes up a stored panel over its negligible rows. Lists the others and returns their number. */
static int32_t thin_out(int width, int sides, int32_t height, const int32_t *possible,
                        const double *negligible, int32_t *rows, double *const values[2]) {
  int32_t kept = 0;
  for (int64_t i = 0; i < height; i++) {
    const double *lower = values[0] + (width + i) * width, *upper = values[1] + (width + i) * width;
    int j = width - 1;
    while (j >= 0 && lower[j] * lower[j] + upper[j] * upper[j] <=
                         negligible[possible[i]] * fabs(values[0][j * width + j]))
      j--;
    if (j < 0) continue;
    for (int side = 0; kept < i && side < sides; side++)
      memcpy(values[side] + (int64_t)(width + kept) * width, side ? upper : lower,
             width * sizeof(double));
    rows[kept++] = possible[i];
  }
  return kept;
}

/* Copies the matrix's entries on and below the diagonal into the front of some columns. */
static void assemble(const Panels *panels, const Rows *given, const double *restrict entries,
                     const int32_t *slots, int32_t first, int32_t end, Line *restrict front) {
  for (int32_t j = first; j < end; j++) EACH_ENTRY(entry, given, j) {
      /* The others go to a spare line before the front, since a branch could not be predicted. */
      const int32_t row = panels->places[given->columns[entry]], above = -(row < j);
      front[slots[row] | above][j - first] = entries[given->sources[entry]];
    }
}

/* Fills the values, and leaves out each row whose share of its diagonal entry is `negligible`. */
void factorise(Panels *panels, const Rows *matrix, const Rows *transpose, const double *entries,
               const double *negligible, double *complement, int32_t *work, int64_t *cursors,
               double *fronts) {
  const int32_t size = panels->size, count = panels->panel_count, kept = panels->eliminated;
  const int sides = 1 + (panels->lower != panels->upper);
  double *values[2] = {panels->lower, panels->upper};
  const Rows *given[2] = {transpose, matrix};
  /* Each finished panel waits in the list of the next panel that it changes. */
  int32_t *panel_of = work, *slots = work + size, *waiting = slots + size, *next = waiting + count;
  int32_t *used = next + count, *rows = panels->kept_rows, *heights = panels->kept_heights;
  const int32_t *possible = panels->rows;
  int64_t *row_starts = cursors, *value_starts = cursors + count;
  int64_t written = 0, stored = 0, products = 0;
  fronts += -(uintptr_t)fronts % sizeof(Line) / sizeof(double); /* one line to a cache line */
  number_columns(panels, panel_of);
  for (int32_t panel = 0; panel < count; panel++) waiting[panel] = -1;

  for (int32_t panel = 0; panel < count; panel++) {
    const int32_t first = panels->firsts[panel], end = panels->firsts[panel + 1];
    const int32_t width = end - first, total = width + panels->heights[panel];
    Line *front[2] = {(Line *)fronts + 1, (Line *)fronts + 1 + (sides - 1) * (total + 1)};
    memset(fronts, 0, sides * (total + 1) * sizeof(Line));
    for (int32_t i = 0; i < total; i++)
      slots[i < width || first >= kept ? first + i : possible[i - width]] = i;
    for (int side = 0; side < sides; side++)
      assemble(panels, given[side], entries, slots, first, end, front[side]);

    for (int32_t source = waiting[panel], following; source >= 0; source = following) {
      following = next[source];
      const int span = panels->firsts[source + 1] - panels->firsts[source];
      const int32_t *rest = rows + row_starts[source] + used[source];
      const int32_t left = heights[source] - used[source];
      const int64_t start = value_starts[source] + (int64_t)(span + used[source]) * span;
      int met = 0;
      while (met < left && rest[met] < end) met++;
      const double *block = values[0] + value_starts[source];
      const double *const parts[2] = {values[0] + start, values[1] + start};
      /* Most of the work is in full panels, which get code of their own. */
      if (span == WIDTH) subtract(WIDTH, sides, front, slots, rest, left, met, block, parts);
      else subtract(span, sides, front, slots, rest, left, met, block, parts);
      products += (int64_t)left * span;
      used[source] += met;
      if (met < left) {
        next[source] = waiting[panel_of[rest[met]]];
        waiting[panel_of[rest[met]]] = source;
      }
    }

    if (first >= kept) {
      for (int64_t j = 0, corner = first - kept; j < width; j++)
        for (int64_t i = j; i < total; i++) {
          complement[(corner + i) * (size - kept) + corner + j] = front[0][i][j];
          complement[(corner + j) * (size - kept) + corner + i] = front[1][i][j];
        }
      continue;
    }
    row_starts[panel] = written, value_starts[panel] = stored, used[panel] = 0;
    double *const targets[2] = {values[0] + stored, values[1] + stored};
    eliminate(width, sides, front, total - width, targets);
    heights[panel] =
        thin_out(width, sides, total - width, possible, negligible, rows + written, targets);
    possible += total - width, written += heights[panel];
    stored += (int64_t)(width + heights[panel]) * width;
    if (heights[panel]) {
      next[panel] = waiting[panel_of[rows[row_starts[panel]]]];
      waiting[panel_of[rows[row_starts[panel]]]] = panel;
    }
  }
  panels->row_count = written, panels->value_count = stored, panels->products = products;
}
