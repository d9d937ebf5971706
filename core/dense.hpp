// Kernels for small dense matrices, stored by rows that are padded with zeros to whole packs.
#pragma once

#include <utility>

#include "simd.hpp"
#include "stop.hpp"

namespace recede {

// The width of a tile of four rows that the registers hold.
inline constexpr int kTileVecs = kVecSize == 8 ? 4 : kVecSize == 4 ? 3 : 2;

// Hands out zeroed memory in order, so that a pass over many small matrices reads it as one stream.
class Arena {
 public:
  double* take(size_t size) {
    if (chunks_.empty() || used_ + size > chunks_.back().size()) {
      chunks_.emplace_back(std::max(size, std::min(total_, kLargestChunk)));
      used_ = 0;
    }
    total_ += size;
    return chunks_.back().data() + std::exchange(used_, used_ + size);
  }

 private:
  static constexpr size_t kLargestChunk = 1 << 17;
  std::vector<Doubles> chunks_;
  size_t used_ = 0, total_ = 0;
};

class Matrix {
 public:
  Matrix() = default;
  Matrix(int rows, int columns, int multiple = kLanes)
      : stride(padded(columns, multiple)), size_(size_t(rows) * stride), own_(size_), values_(own_.data()) {}
  Matrix(int rows, int columns, Arena& arena)
      : stride(padded(columns)), size_(size_t(rows) * stride), values_(arena.take(size_)) {}
  Matrix(Matrix&&) = default;
  Matrix& operator=(Matrix&&) = default;
  double* operator[](int row) { return values_ + size_t(row) * stride; }
  const double* operator[](int row) const { return values_ + size_t(row) * stride; }
  void clear() { std::fill_n(values_, size_, 0.0); }

  int stride = 0;

 private:
  size_t size_ = 0;
  Doubles own_;
  double* values_ = nullptr;
};

inline Lanes& lanes_at(Matrix& a, int row, int column) { return *reinterpret_cast<Lanes*>(a[row] + column); }

// A factor whose element (i, k) is values[i * row_step + k * inner_step].
struct Factor {
  const double* values;
  int row_step, inner_step;
};
inline Factor plain(const Matrix& a) { return {a[0], a.stride, 1}; }
inline Factor transposed(const Matrix& a) { return {a[0], 1, a.stride}; }

struct Product {
  int rows, columns, inner;
  bool lower = false;  // only the lower triangle is needed
};

// c = start + sign * a * b, on whole vectors of columns. `start` is null for zero, and has c's stride.
void multiply(Product size, Factor a, const double* b, int b_stride, double sign, const double* start,
              double* c, int c_stride) noexcept;

inline double dot(const double* a, const double* b, int n) noexcept {
  double sum = 0.0;
  int i = 0;
  if (n >= 2 * kVecSize) {
    Vec sums(0.0);
    for (; i + kVecSize <= n; i += kVecSize)
      sums = xsimd::fma(Vec::load_unaligned(a + i), Vec::load_unaligned(b + i), sums);
    sum = xsimd::reduce_add(sums);
  }
  for (; i < n; ++i) sum += a[i] * b[i];
  return sum;
}

inline Lanes dot(const double* a, const Lanes* b, int n) noexcept {
  Lanes sums[4] = {0.0, 0.0, 0.0, 0.0};
  int i = 0;
  for (; i + 4 <= n; i += 4)
    for (int k = 0; k < 4; ++k) sums[k] = mul_add(b[i + k], a[i + k], sums[k]);
  for (; i < n; ++i) sums[0] = mul_add(b[i], a[i], sums[0]);
  return (sums[0] + sums[1]) + (sums[2] + sums[3]);
}

// y += factor * a
template <class T>
void add_scaled(const double* __restrict a, T factor, int n, T* __restrict y) noexcept {
  for (int i = 0; i < n; ++i) y[i] = mul_add(factor, T(a[i]), y[i]);
}

// y += A x and y += A' x, for an m by n matrix.
void add_product(const Matrix& a, int m, int n, const double* x, double* y) noexcept;
void add_transposed_product(const Matrix& a, int m, int n, const double* x, double* y) noexcept;
inline void add_product(Factor a, int m, int n, const Lanes* x, Lanes* y) noexcept {
  double* const to = reinterpret_cast<double*>(y);
  multiply({m, kLanes, n}, a, reinterpret_cast<const double*>(x), kLanes, 1.0, to, to, kLanes);
}
inline void add_product(const Matrix& a, int m, int n, const Lanes* x, Lanes* y) noexcept {
  add_product(plain(a), m, n, x, y);
}
inline void add_transposed_product(const Matrix& a, int m, int n, const Lanes* x, Lanes* y) noexcept {
  add_product(transposed(a), n, m, x, y);
}

// A + shift * I = U'U.
class Cholesky {
 public:
  explicit Cholesky(int n = 0) : n_(n), upper_(n, n) {}
  Cholesky(int n, Arena& arena) : n_(n), upper_(n, n, arena) {}
  // Reads the lower triangle of A. False unless it is positive definite by a margin above round-off.
  bool factor(const double* a, int stride, double shift, const Deadline* watch = nullptr) noexcept;

  template <class T>
  void solve(T* x) const noexcept {
    for (int i = 0; i < n_; ++i) {
      x[i] = x[i] * upper_[i][i];
      add_scaled(upper_[i] + i + 1, T(0.0) - x[i], n_ - i - 1, x + i + 1);
    }
    for (int i = n_ - 1; i >= 0; --i)
      x[i] = (x[i] - dot(upper_[i] + i + 1, x + i + 1, n_ - i - 1)) * upper_[i][i];
  }

 private:
  int n_;
  Matrix upper_;  // with the inverses on its diagonal
};

}  // namespace recede
