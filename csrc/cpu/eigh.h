// All eigenpairs of a small symmetric matrix: Householder's reduction A = Q T Q^T, and then
// implicit QR steps with Wilkinson's shift on the tridiagonal T (Golub and Van Loan, section 8.3).
#pragma once

#include <cmath>
#include <limits>
#include <numeric>
#include <utility>

#include "cpu/parallel.h"

namespace ft {

constexpr Size kDoubles = kLanes<double>;
constexpr double kRounding = std::numeric_limits<double>::epsilon();  // of a matrix whose greatest entry is 1
constexpr Size kMostSweeps = 30;                                      // for each eigenvalue; two are the rule

// Rows are padded with zeros to whole vectors.
class Eigensolver {
 public:
  explicit Eigensolver(Size n)
      : n_(n), stride_(kDoubles * pieces_of(n, kDoubles)), memory_((2 * n + 4) * stride_), order_(n) {}

  void solve(const double* matrix, double* values, double* vectors) {
    const double scale = read(matrix);
    for (Size i = n_ - 1; i > 1; --i) heed_signals(i), reflect(i);
    if (n_ > 1) beside()[0] = row(1)[0];
    for (Size i = 0; i < n_; ++i) diagonal()[i] = row(i)[i];
    accumulate();
    const bool converged = diagonalise() && std::isfinite(scale);

    std::iota(order_.begin(), order_.end(), 0);
    if (converged)
      std::stable_sort(order_.begin(), order_.end(), [&](Size a, Size b) { return diagonal()[a] < diagonal()[b]; });
    for (Size j = 0; j < n_; ++j) {
      values[j] = converged ? scale * diagonal()[order_[j]] : NAN;
      std::copy_n(basis(order_[j]), n_, vectors + j * n_);
    }
  }

 private:
  double* row(Size i) const { return memory_ + i * stride_; }
  double* basis(Size i) const { return row(n_ + i); }
  double* diagonal() const { return row(2 * n_); }
  double* beside() const { return row(2 * n_ + 1); }  // entry i joins i and i + 1
  double* reflector() const { return row(2 * n_ + 2); }
  double* image() const { return row(2 * n_ + 3); }

  // Takes the lower half, over its greatest entry, and returns that. It is infinite if any entry is not finite.
  double read(const double* matrix) {
    std::fill_n(row(0), (2 * n_ + 4) * stride_, 0.0);
    double scale = std::numeric_limits<double>::min();
    bool is_finite = true;
    for (Size i = 0; i < n_; ++i)
      for (Size j = 0; j <= i; ++j) {
        scale = std::max(scale, std::abs(matrix[i * n_ + j]));
        is_finite &= std::isfinite(matrix[i * n_ + j]);
      }
    if (!is_finite) return INFINITY;
    const double inverse = 1 / scale;
    for (Size i = 0; i < n_; ++i)
      for (Size j = 0; j <= i; ++j) row(i)[j] = row(j)[i] = inverse * matrix[i * n_ + j];
    return scale;
  }

  static FT_INLINE double dot(const double* a, const double* b, Size count) {
    Doubles sum{};
    for (Size j = 0; j < count; j += kDoubles) sum += load(a + j) * load(b + j);
    return lane_sum<double>(sum);
  }

  // Copies the start of row i, and zeros after it.
  double* reflector_of(Size i) const {
    std::fill(std::copy_n(row(i), i, reflector()), reflector() + stride_, 0.0);
    return reflector();
  }

  // Clears row i up to the entry beside the diagonal by H = I - v v^T, and leaves v in its place.
  void reflect(Size i) {
    double *v = reflector_of(i), *w = image();
    const double last = std::exchange(v[i - 1], 0.0), rest = dot(v, v, i);
    if (rest <= kRounding * kRounding) {
      beside()[i - 1] = last;
      std::fill_n(row(i), i, 0.0);
      return;
    }
    const double length = std::copysign(std::sqrt(rest + last * last), last);
    const double factor = 1 / std::sqrt(length * (last + length));
    beside()[i - 1] = -length;
    v[i - 1] = last + length;
    for (Size j = 0; j < i; ++j) row(i)[j] = v[j] *= factor;

    // H A H = A - v w^T - w v^T, with w = A v - (v^T A v / 2) v.
    for (Size j = 0; j < i; ++j) w[j] = dot(row(j), v, i);
    std::fill(w + i, w + stride_, 0.0);
    const double half = dot(v, w, i) / 2;
    for (Size j = 0; j < i; j += kDoubles) store(w + j, load(w + j) - half * load(v + j));
    for (Size r = 0; r < i; ++r) {
      double *own = row(r), by_v = v[r], by_w = w[r];
      for (Size j = 0; j < i; j += kDoubles) store(own + j, load(own + j) - by_v * load(w + j) - by_w * load(v + j));
    }
  }

  // The basis becomes Q^T = H_2 H_3 ..., of which H_i touches the first i rows and columns.
  void accumulate() {
    for (Size i = 0; i < n_; ++i) basis(i)[i] = 1;
    for (Size i = 2; i < n_; ++i) {
      heed_signals(i);
      const double* v = reflector_of(i);
      double* along = image();
      for (Size r = 0; r < i; ++r) along[r] = dot(basis(r), v, i);
      for (Size r = 0; r < i; ++r) {
        double *own = basis(r), share = along[r];
        for (Size j = 0; j < i; j += kDoubles) store(own + j, load(own + j) - share * load(v + j));
      }
    }
  }

  bool diagonalise() {
    Size sweeps = 0;
    for (Size last = n_ - 1; last > 0;) {
      Size first = last;
      while (first > 0 && std::abs(beside()[first - 1]) > kRounding) --first;
      if (first == last)
        --last;
      else if (++sweeps > kMostSweeps * n_)
        return false;
      else
        heed_signals(sweeps), sweep(first, last);
    }
    return true;
  }

  // One QR step on rows first to last. Each rotation clears the bulge that the one before has made.
  void sweep(Size first, Size last) {
    double *d = diagonal(), *e = beside();
    const double half = (d[last - 1] - d[last]) / 2, link = e[last - 1] * e[last - 1];
    const double shift = d[last] - link / (half + std::copysign(std::sqrt(half * half + link), half));
    double x = d[first] - shift, bulge = e[first];
    for (Size i = first; i < last; ++i) {
      const double length = std::sqrt(x * x + bulge * bulge);
      const bool turns = length > 1e-140;  // under that, its square has lost its digits
      const double c = turns ? x / length : 1, s = turns ? bulge / length : 0;
      if (i > first) e[i - 1] = length;
      const double mixed = s * (d[i + 1] - d[i]) + 2 * c * e[i];
      d[i] += s * mixed;
      d[i + 1] -= s * mixed;
      x = e[i] = c * mixed - e[i];
      if (i + 1 < last) {
        bulge = s * e[i + 1];
        e[i + 1] *= c;
      }
      double *upper = basis(i), *lower = basis(i + 1);
      for (Size j = 0, end = stride_; j < end; j += kDoubles) {
        const Doubles a = load(upper + j), b = load(lower + j);
        store(upper + j, c * a + s * b);
        store(lower + j, c * b - s * a);
      }
    }
  }

  Size n_, stride_;
  Buffer<double> memory_;
  std::vector<Size> order_;
};

}  // namespace ft
