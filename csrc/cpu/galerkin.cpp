// The product of three sparse matrices, a row at a time, so that the product of two is never stored.
#include <utility>

#include "cpu/csr.h"

namespace ft {
namespace {

// Sums multiples of sparse rows, by Gustavson's method.
class RowSum {
 public:
  explicit RowSum(Size width) : sums_(width), is_touched_(width), touched_(width + 1) {}

  template <class T>
  FT_INLINE void add(Csr<T> matrix, Size row, double weight) {
    double* sums = sums_.data();
    Index *is_touched = is_touched_.data(), *touched = touched_.data();
    Size count = count_;
    for (Size e = matrix.crow[row], end = matrix.crow[row + 1]; e < end; ++e) {
      const Index column = matrix.col[e];
      touched[count] = column;
      count += !std::exchange(is_touched[column], 1);
      sums[column] += weight * matrix.values[e];
    }
    count_ = count;
  }

  // Calls use(column, sum) for each entry, and starts a new row.
  template <class Use>
  FT_INLINE void drain(Use use) {
    for (Size s = 0; s < count_; ++s) {
      const Index column = touched_[s];
      is_touched_[column] = 0;
      use(column, std::exchange(sums_[column], 0));
    }
    count_ = 0;
  }

 private:
  std::vector<double> sums_;
  std::vector<Index> is_touched_, touched_;
  Size count_ = 0;
};

struct Entries {
  std::vector<Index> columns;
  std::vector<double> values;
};

}  // namespace

void triple_product(Array left_crow, Array left_col, Array left, Array crow, Array col, Array values, Array right_crow,
                    Array right_col, Array right, Array out_crow, Array out_col, Array out) {
  const Size n = crow.shape[0] - 1, m = out_crow.shape[0] - 1;
  const Csr<double> middle{crow.indices(), col.indices(), values.as<double>()};
  const Csr<float> last_factor{right_crow.indices(), right_col.indices(), right.as<float>()};
  const Size height = std::max<Size>(32, pieces_of(m, 2 * context.threads));
  std::vector<Entries> blocks(pieces_of(m, height));
  Index* starts = out_crow.indices();

  parallel_for(m, height, [&](Size first, Size last) {
    Entries& block = blocks[first / height];
    RowSum fine(n), coarse(m);
    for (Size i = first; i < last; ++i) {
      heed_signals(i);
      const Size before = block.columns.size();
      for (Index e = left_crow.indices()[i]; e < left_crow.indices()[i + 1]; ++e)
        fine.add(middle, left_col.indices()[e], left.as<float>()[e]);
      fine.drain([&](Index row, double weight) { coarse.add(last_factor, row, weight); });
      coarse.drain([&](Index column, double sum) { block.columns.push_back(column), block.values.push_back(sum); });
      starts[i + 1] = block.columns.size() - before;
    }
  });

  Size total = starts[0] = 0;
  for (Size i = 0; i < m; ++i) starts[i + 1] = std::min<Size>(total += starts[i + 1], INT32_MAX);
  if (total > out.shape[0]) return;
  parallel_for(m, height, [&](Size first, Size) {
    const Entries& block = blocks[first / height];
    std::copy(block.columns.begin(), block.columns.end(), out_col.indices() + starts[first]);
    std::copy(block.values.begin(), block.values.end(), out.as<double>() + starts[first]);
  });
}

}  // namespace ft
