// Transpositions by tiles of vectors: between packs and plain rows, and of dense matrices.
#pragma once

#include "dense.hpp"

namespace recede {

RECEDE_INLINE void transpose_tile(Vec* tile) noexcept {
#ifdef __AVX512F__  // xsimd has only a scalar fallback for this width
  Vec pairs[8], quads[8];
  RECEDE_UNROLL
  for (int i = 0; i < 8; i += 2) {
    pairs[i] = _mm512_unpacklo_pd(tile[i], tile[i + 1]);
    pairs[i + 1] = _mm512_unpackhi_pd(tile[i], tile[i + 1]);
  }
  RECEDE_UNROLL
  for (int i : {0, 1, 4, 5}) {
    quads[i] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0x88);
    quads[i + 2] = _mm512_shuffle_f64x2(pairs[i], pairs[i + 2], 0xDD);
  }
  RECEDE_UNROLL
  for (int i = 0; i < 4; ++i) {
    tile[i] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0x88);
    tile[i + 4] = _mm512_shuffle_f64x2(quads[i], quads[i + 4], 0xDD);
  }
#else
  xsimd::transpose(tile, tile + kVecSize);
#endif
}

// row(lane)[i] (+)= pack(i)[lane] for i below n. A null row is left out.
template <bool kAdd = false, class Packs, class Rows>
RECEDE_FLATTEN void deal_lanes(int n, Packs pack, Rows row) noexcept {
  double* rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = row(lane);
  int i = 0;
  for (; i + kVecSize <= n; i += kVecSize)
    for (int part = 0; part < Lanes::kVecs; ++part) {
      Vec tile[kVecSize];
      RECEDE_UNROLL
      for (int k = 0; k < kVecSize; ++k) tile[k] = pack(i + k).v[part];
      transpose_tile(tile);
      RECEDE_UNROLL
      for (int k = 0; k < kVecSize; ++k)
        if (double* const to = rows[part * kVecSize + k])
          (kAdd ? tile[k] + Vec::load_unaligned(to + i) : tile[k]).store_unaligned(to + i);
    }
  for (; i < n; ++i) {
    const Lanes& from = pack(i);
    for (int lane = 0; lane < kLanes; ++lane)
      if (double* const to = rows[lane]) to[i] = kAdd ? to[i] + from[lane] : from[lane];
  }
}

inline auto in_order(const Lanes* packs) {
  return [packs](int i) -> const Lanes& { return packs[i]; };
}

// packs[i][lane] = row(lane)[i] for i below n.
template <class Rows>
RECEDE_FLATTEN void collect_lanes(int n, Rows row, Lanes* packs) noexcept {
  const double* rows[kLanes];
  for (int lane = 0; lane < kLanes; ++lane) rows[lane] = row(lane);
  int i = 0;
  for (; i + kVecSize <= n; i += kVecSize)
    for (int part = 0; part < Lanes::kVecs; ++part) {
      Vec tile[kVecSize];
      RECEDE_UNROLL
      for (int k = 0; k < kVecSize; ++k) tile[k] = Vec::load_unaligned(rows[part * kVecSize + k] + i);
      transpose_tile(tile);
      RECEDE_UNROLL
      for (int k = 0; k < kVecSize; ++k) packs[i + k].v[part] = tile[k];
    }
  for (; i < n; ++i)
    for (int lane = 0; lane < kLanes; ++lane) packs[i][lane] = rows[lane][i];
}

// Transposes the first `rows` rows of a tile, with zeros for the others, and stores its first `columns` rows.
// On the diagonal, what lies below it stays.
template <bool kDiagonal = false>
RECEDE_INLINE void copy_transposed(const double* from, size_t from_stride, int rows, int columns, double* to,
                                   size_t to_stride) noexcept {
  static constexpr double kPlaces[kLanes] = {0, 1, 2, 3, 4, 5, 6, 7};
  Vec tile[kVecSize];
  RECEDE_UNROLL
  for (int k = 0; k < kVecSize; ++k)
    tile[k] = k < rows ? Vec::load_aligned(from + k * from_stride) : Vec(0.0);
  transpose_tile(tile);
  RECEDE_UNROLL
  for (int k = 0; k < kVecSize; ++k) {
    if (k >= columns) continue;
    if (kDiagonal)
      tile[k] = xsimd::select(Vec::load_unaligned(kPlaces) < Vec(k), Vec::load_aligned(to), tile[k]);
    tile[k].store_aligned(to);
    to += to_stride;
  }
}

// The same for a row of tiles. The whole ones, which are most, need no tests.
RECEDE_INLINE void transpose_band(const double* from, size_t from_stride, int rows, int columns, double* to,
                                  size_t to_stride) noexcept {
  int column = 0;
  for (; rows >= kVecSize && column + kVecSize <= columns; column += kVecSize)
    copy_transposed(from + column, from_stride, kVecSize, kVecSize, to + column * to_stride, to_stride);
  for (; column < columns; column += kVecSize)
    copy_transposed(from + column, from_stride, rows, columns - column, to + column * to_stride, to_stride);
}

inline void transpose(const Matrix& a, int rows, int columns, Matrix& result) noexcept {
  for (int row = 0; row < rows; row += kVecSize)
    transpose_band(a[row], a.stride, rows - row, columns, result[0] + row, result.stride);
}

// Copies the lower triangle of the first n rows to the upper one.
inline void mirror(Matrix& a, int n) noexcept {
  for (int row = 0; row < n; row += kVecSize) {
    transpose_band(a[row], a.stride, n - row, row, a[0] + row, a.stride);
    copy_transposed<true>(a[row] + row, a.stride, n - row, n - row, a[row] + row, a.stride);
  }
}

}  // namespace recede
