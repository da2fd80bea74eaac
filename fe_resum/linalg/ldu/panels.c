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

/* Takes a finished panel's product off the front. Its first `met` rows are the front's columns. */
static void subtract(Line *front, const int32_t *slots, const int32_t *rows, int32_t count, int met,
                     int width, const double *block, const double *left, const double *right) {
  _Alignas(64) Line scaled[WIDTH] = {{0}};
  for (int j = 0; j < width; j++) {
    double pivot = 1 / block[j * width + j];
    for (int i = 0; i < met; i++) scaled[j][slots[rows[i]]] = pivot * right[i * width + j];
  }
  for (int32_t i = 0; i < count; i++, left += width) {
    double *line = front[slots[rows[i]]], total[WIDTH] = {0};
    for (int j = 0; j < width; j++)
#pragma omp simd
      for (int l = 0; l < WIDTH; l++) total[l] += left[j] * scaled[j][l];
#pragma omp simd
    for (int l = 0; l < WIDTH; l++) line[l] -= total[l];
  }
}

static void eliminate(Line *front, Line *other, int width, int32_t count) {
  for (int j = 0; j < width; j++) {
    double inverse = 1 / front[j][j];
    Line across = {0}, down = {0};
    for (int l = j + 1; l < width; l++) across[l] = other[l][j], down[l] = front[l][j];
    for (int side = 0; side <= (front != other); side++) {
      Line *lines = side ? other : front;
      const double *pivots = side ? down : across;
      for (int32_t i = j + 1; i < count; i++) {
        double multiplier = lines[i][j] * inverse;
#pragma omp simd
        for (int l = 0; l < WIDTH; l++)
          lines[i][l] = l == j ? multiplier : lines[i][l] - multiplier * pivots[l];
      }
    }
    front[j][j] = other[j][j] = inverse;
  }
}

/* Fills the values, and leaves out each row whose share of its diagonal entry is `negligible`. */
void factorise(const Panels *panels, const Rows *matrix, const Rows *transpose,
               const double *negligible, double *complement, int32_t *work, int64_t *cursors,
               double *fronts) {
  const int32_t size = panels->size, count = panels->panel_count, kept = panels->eliminated;
  const int sides = 1 + (panels->lower != panels->upper);
  double *values[2] = {panels->lower, panels->upper};
  const Rows *given[2] = {transpose, matrix};
  /* Each finished panel waits in the list of the next panel that it changes. */
  int32_t *panel_of = work, *slots = work + size, *waiting = slots + size, *next = waiting + count;
  int32_t *used = next + count, *rows = panels->rows;
  int64_t *row_starts = cursors, *value_starts = cursors + count, read = 0, written = 0, stored = 0;
  number_columns(panels, panel_of);
  for (int32_t panel = 0; panel < count; panel++) waiting[panel] = -1;

  for (int32_t panel = 0; panel < count; panel++) {
    const int32_t first = panels->firsts[panel], end = panels->firsts[panel + 1];
    const int32_t width = end - first, total = width + panels->heights[panel];
    Line *front[2] = {(Line *)fronts, (Line *)fronts + (sides - 1) * total};
    memset(fronts, 0, sides * total * sizeof(Line));
    for (int32_t i = 0; i < total; i++)
      slots[i < width || first >= kept ? first + i : rows[read + i - width]] = i;
    for (int side = 0; side < sides; side++)
      for (int32_t j = first; j < end; j++) EACH_ENTRY(entry, given[side], j) {
          int32_t row = panels->places[given[side]->columns[entry]];
          if (row >= j) front[side][slots[row]][j - first] = given[side]->values[entry];
        }

    for (int32_t source = waiting[panel], following; source >= 0; source = following) {
      following = next[source];
      const int span = panels->firsts[source + 1] - panels->firsts[source];
      const int32_t *rest = rows + row_starts[source] + used[source];
      const int32_t left = panels->heights[source] - used[source];
      const int64_t start = value_starts[source] + (int64_t)(span + used[source]) * span;
      int met = 0;
      while (met < left && rest[met] < end) met++;
      for (int side = 0; side < sides; side++)
        subtract(front[side], slots, rest, left, met, span, values[0] + value_starts[source],
                 values[side] + start, values[1 - side] + start);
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
    eliminate(front[0], front[1], width, total);
    row_starts[panel] = written, value_starts[panel] = stored, used[panel] = 0;
    for (int32_t i = 0; i < total; i++) {
      if (i >= width) {
        int32_t row = rows[read++];
        int matters = 0;
        for (int j = 0; j < width; j++)
          matters |= !(front[0][i][j] * front[0][i][j] + front[1][i][j] * front[1][i][j] <=
                       negligible[row] * fabs(front[0][j][j]));
        if (!matters) continue;
        rows[written++] = row;
      }
      for (int side = 0; side < sides; side++)
        for (int j = 0; j < width; j++) values[side][stored + j] = front[side][i][j];
      stored += width;
    }
    panels->heights[panel] = written - row_starts[panel];
    if (panels->heights[panel]) {
      next[panel] = waiting[panel_of[rows[row_starts[panel]]]];
      waiting[panel_of[rows[row_starts[panel]]]] = panel;
    }
  }
}
