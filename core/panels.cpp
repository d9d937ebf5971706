#include "panels.hpp"

#include <span>
#include <type_traits>

namespace recede {
namespace {

constexpr int kMostRows = 4;
constexpr int kPanelOverhead = 8;  // in multiplications; loading a source counts as one

// Calls f with n, from 1 to 4, as a constant.
template <class F>
RECEDE_INLINE void with_constant(int n, F f) {
  if (n <= 2)
    n == 1 ? f(std::integral_constant<int, 1>()) : f(std::integral_constant<int, 2>());
  else
    n == 3 ? f(std::integral_constant<int, 3>()) : f(std::integral_constant<int, 4>());
}

template <class T>
struct Units {
  using Type = Vec;
  static constexpr int kCount = T::kVecs;
};
template <>
struct Units<double> {
  using Type = double;
  static constexpr int kCount = 1;
};

// How many of `count` vectors to take at a time, so that the sums stay in registers.
constexpr int width_for(int rows, int count) { return std::min(count, rows <= 2 ? 4 : 2); }

std::span<const Program::Entry> entries_of(const Program& program, int row) {
  const uint32_t begin = row > 0 ? program.rows[row - 1].end : 0;
  return std::span(program.entries).subspan(begin, program.rows[row].end - begin);
}

// The cheapest split into panels: how many rows the panel that starts at each row has.
std::vector<int> panel_sizes(const Program& program, bool in_place, size_t n_cells) {
  const int n = count(program.rows);
  std::vector<int> sizes(n), seen(n_cells, -1);
  std::vector<size_t> cost(n + 1, 0);
  for (int first = n - 1; first >= 0; --first) {
    size_t sources = 0;
    for (int rows = 1; rows <= std::min(kMostRows, n - first); ++rows) {
      for (const Program::Entry entry : entries_of(program, first + rows - 1))
        sources += std::exchange(seen[entry.source], first) != first;
      if (in_place) seen[program.rows[first + rows - 1].target] = first;
      const size_t total = cost[first + rows] + kPanelOverhead + sources * (rows + 1) + rows * (rows - 1) / 2;
      if (rows > 1 && total > cost[first]) continue;
      cost[first] = total;
      sizes[first] = rows;
    }
  }
  return sizes;
}

}  // namespace

void Panels::append(const Program& program, Mode mode, int zero) {
  const bool in_place = mode != Mode::Between;
  uint32_t n_cells = 0;
  for (const Program::Entry entry : program.entries) n_cells = std::max(n_cells, entry.source + 1);
  for (const Program::Row row : program.rows) n_cells = std::max(n_cells, row.target + 1);
  const std::vector<int> sizes = panel_sizes(program, in_place, n_cells);
  std::vector<int> writer(n_cells, -1), place(n_cells, -1);
  for (int row = 0; in_place && row < count(sizes); ++row) writer[program.rows[row].target] = row;

  std::vector<uint32_t> sources;
  for (int first = 0; first < count(sizes); first += sizes[first]) {
    const int rows = sizes[first];
    bool chained = false;
    sources.clear();
    for (int i = 0; i < rows; ++i) {
      indices_.push_back(program.rows[first + i].target);
      for (const Program::Entry entry : entries_of(program, first + i))
        if (writer[entry.source] >= first)
          chained = true;
        else if (std::exchange(place[entry.source], 0) < 0)
          sources.push_back(entry.source);
    }
    // What was computed last is read last, so that the rest of the sum need not wait for it.
    std::ranges::sort(sources, {}, [&](uint32_t source) { return std::pair(writer[source], source); });
    for (int k = 0; k < count(sources); ++k) place[sources[k]] = k;
    indices_.insert(indices_.end(), sources.begin(), sources.end());
    panels_.push_back({uint32_t(sources.size()), uint8_t(rows), mode != Mode::Set, chained});

    const size_t at = layout_.size(), triangle_at = at + sources.size() * rows;
    layout_.resize(at + panels_.back().n_coefficients(rows), zero);
    for (int i = 0; i < rows; ++i)
      for (const Program::Entry entry : entries_of(program, first + i)) {
        const int own = writer[entry.source] - first;
        layout_[own >= 0 ? triangle_at + i * (i - 1) / 2 + own
                         : at + size_t(place[entry.source]) * rows + i] = entry.coefficient;
      }
    for (uint32_t source : sources) place[source] = -1;
  }
}

template <int kRows, int kWidth, class U>
RECEDE_INLINE void Panels::gather(const Panel& panel, const uint32_t* index, const double* c,
                                  const U* sources, size_t source_stride, U* targets,
                                  size_t target_stride) noexcept {
  U sum[kRows][kWidth];
  RECEDE_UNROLL
  for (int i = 0; i < kRows; ++i) RECEDE_UNROLL
  for (int j = 0; j < kWidth; ++j) sum[i][j] = panel.adds ? targets[index[i] * target_stride + j] : U(0.0);
  for (const uint32_t *k = index + kRows, *end = k + panel.sources; k != end; ++k, c += kRows) {
    const U* const source = sources + *k * source_stride;
    RECEDE_UNROLL
    for (int i = 0; i < kRows; ++i) RECEDE_UNROLL
    for (int j = 0; j < kWidth; ++j) sum[i][j] = mul_add(U(c[i]), source[j], sum[i][j]);
  }
  if (panel.chained) RECEDE_UNROLL
  for (int i = 1; i < kRows; ++i) RECEDE_UNROLL
  for (int k = 0; k < i; ++k) RECEDE_UNROLL
  for (int j = 0; j < kWidth; ++j) sum[i][j] = mul_add(U(c[i * (i - 1) / 2 + k]), sum[k][j], sum[i][j]);
  RECEDE_UNROLL
  for (int i = 0; i < kRows; ++i) RECEDE_UNROLL
  for (int j = 0; j < kWidth; ++j) targets[index[i] * target_stride + j] = sum[i][j];
}

template <int kRows, int kWidth, class U>
RECEDE_INLINE void Panels::scatter(const Panel& panel, const uint32_t* index, const double* c, U* sources,
                                   U* targets, size_t stride) noexcept {
  U seed[kRows][kWidth];
  RECEDE_UNROLL
  for (int i = 0; i < kRows; ++i) RECEDE_UNROLL
  for (int j = 0; j < kWidth; ++j) seed[i][j] = targets[index[i] * stride + j];
  c += size_t(panel.sources) * kRows;
  if (panel.chained) RECEDE_UNROLL
  for (int k = kRows - 2; k >= 0; --k) RECEDE_UNROLL
  for (int j = 0; j < kWidth; ++j) {
    RECEDE_UNROLL
    for (int i = kRows - 1; i > k; --i)
      seed[k][j] = mul_add(U(c[i * (i - 1) / 2 + k]), seed[i][j], seed[k][j]);
    if (panel.adds) targets[index[k] * stride + j] = seed[k][j];
  }
  for (const uint32_t *end = index + kRows, *k = end + panel.sources; k != end;) {
    U* const source = sources + *--k * stride;
    c -= kRows;
    U factor[kRows];
    RECEDE_UNROLL
    for (int i = 0; i < kRows; ++i) factor[i] = U(c[i]);
    RECEDE_UNROLL
    for (int j = 0; j < kWidth; ++j) {
      U sum = source[j];
      RECEDE_UNROLL
      for (int i = kRows - 1; i >= 0; --i) sum = mul_add(factor[i], seed[i][j], sum);
      source[j] = sum;
    }
  }
}

template <class T>
RECEDE_FLATTEN void Panels::apply(const double* c, const T* sources, T* targets) const noexcept {
  using U = typename Units<T>::Type;
  constexpr int n = Units<T>::kCount;
  const uint32_t* index = indices_.data();
  for (const Panel& panel : panels_) {
    with_constant(panel.rows, [&](auto rows) {
      constexpr int width = width_for(decltype(rows)::value, n);
      for (int j = 0; j < n; j += width)
        gather<rows(), width>(panel, index, c, reinterpret_cast<const U*>(sources) + j, n,
                              reinterpret_cast<U*>(targets) + j, n);
      index += rows() + panel.sources;
      c += panel.n_coefficients(rows());
    });
  }
}

template <class T>
RECEDE_FLATTEN void Panels::apply_transposed(const double* c, T* sources, T* targets) const noexcept {
  using U = typename Units<T>::Type;
  constexpr int n = Units<T>::kCount;
  const uint32_t* index = indices_.data() + indices_.size();
  c += layout_.size();
  for (size_t k = panels_.size(); k-- > 0;) {
    const Panel& panel = panels_[k];
    with_constant(panel.rows, [&](auto rows) {
      index -= rows() + panel.sources;
      c -= panel.n_coefficients(rows());
      constexpr int width = width_for(decltype(rows)::value, n);
      for (int j = 0; j < n; j += width)
        scatter<rows(), width>(panel, index, c, reinterpret_cast<U*>(sources) + j,
                               reinterpret_cast<U*>(targets) + j, n);
    });
  }
}

// A strip of the sources' columns at a time, which then stays in the cache for all panels.
RECEDE_FLATTEN void Panels::multiply(const double* coefficients, const Matrix& sources, int columns,
                                     bool lower, bool add, Matrix& targets) const noexcept {
  const int n_vecs = padded(columns, kVecSize) / kVecSize;
  const Vec* const from = reinterpret_cast<const Vec*>(sources[0]);
  Vec* const to = reinterpret_cast<Vec*>(targets[0]);
  const size_t from_stride = sources.stride / kVecSize, to_stride = targets.stride / kVecSize;
  for (int first = 0; first < n_vecs; first += kTileVecs) {
    const uint32_t* index = indices_.data();
    const double* c = coefficients;
    for (Panel panel : panels_) {
      panel.adds = add;
      const int end = lower ? int(index[panel.rows - 1]) / kVecSize + 1 : n_vecs;
      if (end > first)
        with_constant(panel.rows, [&](auto rows) {
          with_constant(std::min(end - first, kTileVecs), [&](auto width) {
            gather<decltype(rows)::value, std::min(width(), kTileVecs)>(panel, index, c, from + first,
                                                                        from_stride, to + first, to_stride);
          });
        });
      index += panel.rows + panel.sources;
      c += panel.n_coefficients(panel.rows);
    }
  }
}

#define RECEDE_PANELS_FOR(T)                                               \
  template void Panels::apply(const double*, const T*, T*) const noexcept; \
  template void Panels::apply_transposed(const double*, T*, T*) const noexcept;
RECEDE_PANELS_FOR(double)
RECEDE_PANELS_FOR(Lanes)
RECEDE_PANELS_FOR(Wide)

}  // namespace recede
