#include "dense.hpp"

namespace recede {
namespace {

constexpr int kTileRows = 4;
constexpr double kSmallestPivot = 1e-14;  // relative to its diagonal element

struct Operands {
  Factor a;
  const double* b;
  int b_stride;
  double sign;
  const double* start;
  double* c;
  int c_stride, inner;
};

template <int kRows, int kVecs>
inline void tile(const Operands& o, int row, int column) {
  Vec sum[kRows][kVecs];
  for (int i = 0; i < kRows; ++i)
    for (int j = 0; j < kVecs; ++j) sum[i][j] = Vec(0.0);
  const double* a = o.a.values + size_t(row) * o.a.row_step;
  const double* b = o.b + column;
  const size_t row_step = o.a.row_step, inner_step = o.a.inner_step, b_stride = o.b_stride;
  for (int k = o.inner; k > 0; --k, a += inner_step, b += b_stride) {
    Vec right[kVecs];
    for (int j = 0; j < kVecs; ++j) right[j] = Vec::load_aligned(b + j * kVecSize);
    for (int i = 0; i < kRows; ++i) {
      const Vec left(a[i * row_step]);
      for (int j = 0; j < kVecs; ++j) sum[i][j] = xsimd::fma(left, right[j], sum[i][j]);
    }
  }
  const Vec sign(o.sign);
  const double* const start = o.start;
  double* const c = o.c;
  const size_t c_stride = o.c_stride;
  RECEDE_UNROLL
  for (int i = 0; i < kRows; ++i) RECEDE_UNROLL
  for (int j = 0; j < kVecs; ++j) {
    const size_t at = (row + i) * c_stride + column + j * kVecSize;
    xsimd::fma(sign, sum[i][j], start ? Vec::load_aligned(start + at) : Vec(0.0)).store_aligned(c + at);
  }
}

template <int kRows, int kVecs = kTileVecs>
inline void strip(const Operands& o, int row, int column, int end) {
  for (; column + kVecs * kVecSize <= end; column += kVecs * kVecSize) tile<kRows, kVecs>(o, row, column);
  if constexpr (kVecs > 1) strip<kRows, kVecs - 1>(o, row, column, end);
}

// The first n values, or all that a vector holds, with zeros after them.
Vec load_first(const double* values, int n) {
  if (n >= kVecSize) return Vec::load_unaligned(values);
#ifdef __AVX512F__
  return _mm512_maskz_loadu_pd(__mmask8((1 << n) - 1), values);
#else
  alignas(64) double part[kVecSize] = {};
  for (int i = 0; i < n; ++i) part[i] = values[i];
  return Vec::load_aligned(part);
#endif
}

void add_first(Vec sum, int n, double* y) {
  if (n >= kVecSize) return (sum + Vec::load_unaligned(y)).store_unaligned(y);
  alignas(64) double part[kVecSize];
  sum.store_aligned(part);
  for (int i = 0; i < n; ++i) y[i] += part[i];
}

template <int kRows>
void row_products(const Matrix& a, int row, int n, const double* x, double* y) {
  Vec sum[kRows];
  for (Vec& part : sum) part = Vec(0.0);
  for (int j = 0; j < n; j += kVecSize) {
    const Vec right = load_first(x + j, n - j);
    for (int i = 0; i < kRows; ++i) sum[i] = xsimd::fma(Vec::load_aligned(a[row + i] + j), right, sum[i]);
  }
  if constexpr (kRows == 1)
    y[row] += xsimd::reduce_add(sum[0]);
  else
    add_first(xsimd::haddp(sum), kRows, y + row);
}

template <int kVecs>
void column_products(const Matrix& a, int m, int column, int n, const double* x, double* y) {
  for (; column + (kVecs - 1) * kVecSize < n; column += kVecs * kVecSize) {
    Vec sum[kVecs];
    for (Vec& part : sum) part = Vec(0.0);
    for (int i = 0; i < m; ++i)
      for (int j = 0; j < kVecs; ++j)
        sum[j] = xsimd::fma(Vec(x[i]), Vec::load_aligned(a[i] + column + j * kVecSize), sum[j]);
    for (int j = 0, at = column; j < kVecs; ++j, at += kVecSize) add_first(sum[j], n - at, y + at);
  }
  if constexpr (kVecs > 1) column_products<kVecs - 1>(a, m, column, n, x, y);
}

constexpr int kShortRow = 8;  // below this, scalar code wins: it waits for no partial store

}  // namespace

void add_product(const Matrix& a, int m, int n, const double* x, double* y) noexcept {
  int row = 0;
  if (n < kShortRow)
    for (; row < m; ++row) y[row] += dot(a[row], x, n);
  for (; row + kVecSize <= m; row += kVecSize) row_products<kVecSize>(a, row, n, x, y);
  for (; row < m; ++row) row_products<1>(a, row, n, x, y);
}

void add_transposed_product(const Matrix& a, int m, int n, const double* x, double* y) noexcept {
  if (m > 0) column_products<4>(a, m, 0, n, x, y);
}

void multiply(Product size, Factor a, const double* b, int b_stride, double sign, const double* start,
              double* c, int c_stride) noexcept {
  const Operands o{a, b, b_stride, sign, start, c, c_stride, size.inner};
  const auto end = [&](int rows) {
    return padded(size.lower ? std::min(rows, size.columns) : size.columns, kVecSize);
  };
  int row = 0;
  if (size.columns <= kVecSize)  // one vector wide: more rows at a time keep the pipelines full
    for (; row + 8 <= size.rows; row += 8) strip<8, 1>(o, row, 0, end(row + 8));
  for (; row + kTileRows <= size.rows; row += kTileRows) strip<kTileRows>(o, row, 0, end(row + kTileRows));
  for (; row + 2 <= size.rows; row += 2) strip<2>(o, row, 0, end(row + 2));
  if (row < size.rows) strip<1>(o, row, 0, end(row + 1));
}

// A large matrix goes by bands of rows, each of which reads the rows above it only once.
bool Cholesky::factor(const double* a, int stride, double shift, const Deadline* watch) noexcept {
  const auto subtract = [&](int row, int rows, int first_above) {
    const int from = row / kVecSize * kVecSize;
    if (row > first_above)
      multiply({rows, n_ - from, row - first_above}, {upper_[first_above] + row, 1, upper_.stride},
               upper_[first_above] + from, upper_.stride, -1.0, upper_[row] + from, upper_[row] + from,
               upper_.stride);
  };
  const int band = n_ > 64 ? 2 * kLanes : n_;
  for (int first = 0; first < n_; first += band) {
    if (first > 0 && watch && watch->passed()) return false;
    const int end = std::min(first + band, n_);
    for (int i = first; i < end; ++i) {
      for (int j = i; j < n_; ++j) upper_[i][j] = a[size_t(j) * stride + i];
      upper_[i][i] += shift;
    }
    subtract(first, end - first, 0);
    for (int i = first; i < end; ++i) {
      double* const row = upper_[i];
      subtract(i, 1, first);
      std::fill(row + first, row + i, 0.0);
      const double diagonal = a[size_t(i) * stride + i] + shift;
      if (!(row[i] > kSmallestPivot * std::abs(diagonal) && row[i] < kInf)) return false;
      const double inverse = 1.0 / std::sqrt(row[i]);
      for (int j = i + 1; j < n_; ++j) row[j] *= inverse;
      row[i] = inverse;
    }
  }
  return true;
}

}  // namespace recede
