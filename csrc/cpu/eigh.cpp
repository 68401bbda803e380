// The eigenpairs of many small matrices, one to a thread. torchft/linalg/dense.py explains those of Laplacians.
#include "cpu/eigh.h"

#include "cpu/csr.h"

namespace ft {
namespace {

// One shape's Laplacian on its points with mass.
class SmallShape {
 public:
  SmallShape(Csr<double> matrix, const double* root_mass, Index first, Index last)
      : matrix_(matrix), first_(first), place_(last - first, 0) {
    for (Index point = first; point < last; ++point)
      if (root_mass[point] > 0) place_[point - first] = points_.size(), points_.push_back(point);
    n_ = points_.size();
    values_.resize(n_), vectors_.resize(n_ * n_);
  }

  // Finds all pairs, with the null space moved to -top, and then puts the exact null vectors in its place.
  void solve(const Index* piece, const double* null) {
    std::vector<double> dense(n_ * n_);
    Index first_piece = std::numeric_limits<Index>::max();
    for (Size i = 0; i < n_; ++i) {
      double sum = 0;
      for_entries(i, [&](Size j, double value) { dense[i * n_ + j] += value, sum += std::abs(value); });
      top_ = std::max(top_, 2 * sum);
      if (null[points_[i]] > 0) first_piece = std::min(first_piece, piece[points_[i]]);
    }
    if (top_ == 0) top_ = 1;
    for (Size i = 0; i < n_; ++i)
      for (Size j = 0; j <= i; ++j)
        dense[i * n_ + j] -= (piece[points_[i]] == piece[points_[j]]) * top_ * null[points_[i]] * null[points_[j]];
    Eigensolver(n_).solve(dense.data(), values_.data(), vectors_.data());

    for (Index point : points_)
      if (null[point] > 0) nullity_ = std::max<Size>(nullity_, piece[point] - first_piece + 1);
    std::fill_n(values_.begin(), nullity_, 0.0);
    std::fill_n(vectors_.begin(), nullity_ * n_, 0.0);
    for (Size i = 0; i < n_; ++i)
      if (null[points_[i]] > 0) vector(piece[points_[i]] - first_piece)[i] = null[points_[i]];
  }

  // Gives each repeated eigenvalue among the first `count` the basis that the rows of `fixed` project to.
  void settle(Size count, double split, const double* fixed, Size stride) {
    for (Size first = nullity_, last; first < std::min(count, n_); first = last) {
      for (last = first + 1; last < n_ && values_[last] - values_[last - 1] <= split * top_;) ++last;
      if (last == first + 1) continue;
      const std::vector<double> span(vector(first), vector(last));
      for (Size j = first; j < std::min(last, count); ++j) {
        double* own = vector(j);
        std::fill_n(own, n_, 0.0);
        for (const double* copy = span.data(); copy < span.data() + span.size(); copy += n_)
          add(own, dot(copy, fixed + (j - first) * stride), copy);
        for (int pass = 0; pass < 2; ++pass)
          for (Size earlier = first; earlier < j; ++earlier) add(own, -dot(own, vector(earlier)), vector(earlier));
        const double scale = 1 / std::sqrt(dot(own, own));
        for (Size i = 0; i < n_; ++i) own[i] *= scale;
      }
    }
  }

  // Whether the first `count` pairs have that relative residual.
  bool holds(Size count, double tol) {
    for (Size j = nullity_; j < std::min(count, n_); ++j) {
      double squared = 0;
      for (Size i = 0; i < n_; ++i) {
        double residual = -values_[j] * vector(j)[i];
        for_entries(i, [&](Size other, double value) { residual += value * vector(j)[other]; });
        squared += residual * residual;
      }
      if (!(std::sqrt(squared) <= tol * values_[j])) return false;
    }
    return true;
  }

  template <class T>
  void write(Size count, double* values, T* basis) {
    for (Size j = 0; j < std::min(count, n_); ++j) {
      values[j] = values_[j];
      for (Size i = 0; i < n_; ++i) basis[(points_[i] - first_) * count + j] = vector(j)[i];
    }
  }

 private:
  double* vector(Size j) { return vectors_.data() + j * n_; }
  double dot(const double* a, const double* b) const { return std::inner_product(a, a + n_, b, 0.0); }
  void add(double* sum, double share, const double* term) const {
    for (Size i = 0; i < n_; ++i) sum[i] += share * term[i];
  }

  // A link to a point without mass has the weight zero, so it may point to any place.
  template <class Use>
  FT_INLINE void for_entries(Size i, Use use) const {
    for (Index e = matrix_.crow[points_[i]]; e < matrix_.crow[points_[i] + 1]; ++e)
      use(place_[matrix_.col[e] - first_], matrix_.values[e]);
  }

  Csr<double> matrix_;
  Index first_;
  Size n_, nullity_ = 0;
  double top_ = 0;
  std::vector<Index> place_, points_;
  std::vector<double> values_, vectors_;
};

}  // namespace

void symmetric_eigenpairs(Array matrices, Array values, Array vectors) {
  const Size n = matrices.shape[1];
  parallel_for(matrices.shape[0], grain_for(n * n * n), [&](Size first, Size last) {
    Eigensolver solver(n);
    for (Size b = first; b < last; ++b)
      solver.solve(matrices.as<double>() + b * n * n, values.as<double>() + b * n, vectors.as<double>() + b * n * n);
  });
}

void small_eigenpairs(Array crow, Array col, Array entries, Array root_mass, Array piece, Array null, Array offsets,
                      Array shapes, Array fixed, double split, double tol, Array values, Array basis, Array is_done) {
  const Csr<double> matrix{crow.indices(), col.indices(), entries.as<double>()};
  const Size longest = basis.shape[1], count = basis.shape[2];
  with_type(basis, [&](auto zero) {
    parallel_for(shapes.shape[0], 1, [&](Size turn, Size) {
      const Size own = shapes.indices()[turn];
      SmallShape shape(matrix, root_mass.as<double>(), offsets.indices()[own], offsets.indices()[own + 1]);
      shape.solve(piece.indices(), null.as<double>());
      shape.settle(count, split, fixed.as<double>(), fixed.shape[1]);
      shape.write(count, values.as<double>() + own * count, basis.as<decltype(zero)>() + own * longest * count);
      is_done.indices()[own] = shape.holds(count, tol);
    });
  });
}

}  // namespace ft
