// The factor L of L D L^T, as panels: runs of consecutive columns that have the same rows below the run.
#pragma once

#include "cpu/parallel.h"

namespace ft {

constexpr int kPanelWidth = 32;

// A dense block of (width + below) x width by columns. Only the part under the diagonal is used.
struct Panel {
  Index first, width, below;
  const Index* rows;  // of the part below, ascending
  double* values;

  Size height() const { return width + below; }
  double* column(Index k) const { return values + k * height(); }
};

struct Panels {
  const Size* table;  // (count + 1, 3): where each panel's columns, rows and values begin
  Index* rows;
  double* values;
  Size count;

  Panels(Array table, Array rows, Array values)
      : table(table.as<Size>()), rows(rows.indices()), values(values.as<double>()), count(table.shape[0] - 1) {}

  FT_INLINE Panel operator[](Size index) const {
    const Size *own = table + 3 * index, *next = own + 3;
    return {Index(own[0]), Index(next[0] - own[0]), Index(next[1] - own[1]), rows + own[1], values + own[2]};
  }
};

}  // namespace ft
