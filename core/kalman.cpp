#include "kalman.hpp"

#include "require.hpp"

namespace recede {
namespace {

constexpr double kVanished = 1e-140;  // what a stable mode leaves must not decay into slow subnormals

// Householder reflections from the right make the first `pivots` rows lower triangular. They act on all
// `rows`, and leave A A' as it is.
void triangularise(Matrix& a, int pivots, int rows, int columns) {
  for (int i = 0; i < std::min(pivots, columns); ++i) {
    double* const v = a[i] + i;
    const int n = columns - i;
    const double norm = std::copysign(std::sqrt(dot(v, v, n)), v[0]);
    const bool vanished = std::abs(norm) < kVanished;
    if (!vanished) {
      v[0] += norm;
      const double factor = -1.0 / (norm * v[0]);
      for (int j = i + 1; j < rows; ++j) add_scaled(v, factor * dot(v, a[j] + i, n), n, a[j] + i);
    }
    std::fill_n(v, n, 0.0);
    if (!vanished) v[0] = -norm;
    for (int j = 0; j < i; ++j)
      if (std::abs(a[i][j]) < kVanished) a[i][j] = 0.0;
  }
}

KalmanSizes fitting(KalmanSizes sizes, const Problem& problem) {
  const int last = count(problem.nodes) - 1;
  require(sizes.first >= 0 && sizes.first <= last && sizes.states > 0 && sizes.readings > 0 &&
              sizes.noises >= 0 && (sizes.outliers == 0 || sizes.outliers == sizes.readings),
          "kalman: bad sizes");
  for (int k = sizes.first; k <= last; ++k) {
    const Node& node = problem.nodes[k];
    require(node.nx >= sizes.states && node.nx == problem.nodes[last].nx && !node.paths.empty() &&
                node.nu == sizes.outliers + (k < last ? sizes.noises : 0) &&
                (k == sizes.first || node.parent == k - 1),
            "kalman: not a chain");
    const Path& path = problem.paths[node.paths[0]];
    require(path.to < 0 && path.steps == 1 && path.block->n_residuals >= sizes.readings,
            "kalman: no readings");
  }
  return sizes;
}

}  // namespace

Kalman::Kalman(Workspace& workspace, KalmanSizes given)
    : sizes(fitting(given, workspace.problem)),
      work_(workspace),
      problem_(workspace.problem),
      noise_at_(node(0).nx + sizes.outliers),
      root_(sizes.states + sizes.readings, sizes.states + sizes.noises + kLanes),
      tail_(sizes.noises + sizes.states + 1, sizes.states + sizes.noises + sizes.readings),
      offset_(sizes.states + sizes.readings),
      single_(noise_at_ + sizes.noises),
      single_next_(single_),
      wide_(problem_),
      narrow_(problem_),
      directions_(single_.size(), 0.0),
      next_(directions_) {
  for (Group& group : problem_.groups) group.swept = true;
  problem_.store();
  size_t most = 0;
  for (int k = 0; k < length(); ++k) {
    const Block& block = *reading(k).block;
    most = std::max(most, block.n_residuals + block.n_limits + block.curved.size());
  }
  single_kept_.resize(most);
  kept_.resize(most, 0.0);
}

void Kalman::begin(const double* root, const double* offset, bool stepped) noexcept {
  const int n = columns_ = sizes.states;
  stepped_ = stepped;
  if (!stepped) problem_.store();
  root_.clear();
  for (int i = 0; i < n; ++i) std::copy_n(root + size_t(i) * n, n, root_[i]);
  std::copy_n(offset, n, offset_.begin());
}

// An outlier counts as a reading with the larger variance that gives it the same pull.
Kalman::Error Kalman::error(int k, int i) const noexcept {
  const Path& path = reading(k);
  const Slab& slab = path.slabs[0];
  const int at = path.block->residuals_at() + i;
  double pull = work_.values.defined[slab.defined_at + at - path.block->defined_at()][path.lane];
  if (stepped_) pull += slab.change[at][path.lane];
  const double whole = pull + (sizes.outliers ? work_.iterate.z[node(k).at + node(k).nx + i] : 0.0);
  if (!(std::abs(whole) > std::abs(pull) + 1e-6)) return {whole, 1.0};
  const double weight = std::sqrt(std::abs(pull / whole));
  return {weight * whole, weight};
}

void Kalman::load_directions(int column) noexcept {
  set_zero(directions_);
  for (int i = 0; i < sizes.states; ++i) directions_[i] = lanes_at(root_, i, column);
}

// Potter's update, a reading at a time: with f = S'c and a = 1 / (1 + f'f), the gain is a S f and
// S becomes S - a / (1 + sqrt a) S f f'. The rows of the later readings are updated along with S.
void Kalman::correct(int k) noexcept {
  const int n = sizes.states, rows = n + sizes.readings;
  for (int column = 0; column < columns_; column += kLanes) {
    load_directions(column);
    wide_.forward(reading(k), directions_.data(), nullptr, nullptr, 0, kept_.data());
    for (int i = n; i < rows; ++i) lanes_at(root_, i, column) = kept_[i - n] * (0.5 * error(k, i - n).weight);
  }
  set_zero(single_);
  std::copy_n(offset_.begin(), n, single_.begin());
  narrow_.forward(reading(k), single_.data(), nullptr, nullptr, 0, single_kept_.data());
  for (int i = n; i < rows; ++i) {
    const auto [value, weight] = error(k, i - n);
    offset_[i] = value + 0.5 * weight * single_kept_[i - n];
  }
  const int width = padded(columns_);
  for (int i = rows - 1; i >= n; --i) {
    const double* const f = root_[i];
    const double square = dot(f, f, width), a = 1.0 / (1.0 + square), shrink = a / (1.0 + std::sqrt(a));
    for (int j = 0; j < i && square != 0.0; ++j) {
      const double covariance = dot(root_[j], f, width);
      offset_[j] -= a * covariance * offset_[i];
      add_scaled(f, -shrink * covariance, width, root_[j]);
    }
  }
}

// S becomes [A S, E]. The noise is expected to be zero, whatever the iterate has it be.
void Kalman::predict(int k) noexcept {
  const int n = sizes.states;
  if (columns_ > n + kLanes) compress();
  const int total = columns_ + sizes.noises;
  for (int column = 0; column < total; column += kLanes) {
    load_directions(column);
    for (int j = std::max(column, columns_); j < std::min(column + kLanes, total); ++j)
      directions_[noise_at_ + j - columns_] = unit_lane(j - column);
    wide_.forward(step(k), directions_.data(), next_.data(), nullptr, 0, nullptr);
    for (int i = 0; i < n; ++i) lanes_at(root_, i, column) = next_[i];
  }
  columns_ = total;
  set_zero(single_);
  std::copy_n(offset_.begin(), n, single_.begin());
  for (int i = noise_at_; i < count(single_); ++i) single_[i] = -work_.iterate.z[node(k).at + i];
  narrow_.forward(step(k), single_.data(), single_next_.data(), nullptr, 0, nullptr);
  for (int i = 0; i < n; ++i)
    offset_[i] = single_next_[i] + (stepped_ ? 0.0 : work_.values.defects[node(k + 1).at + i]);
}

void Kalman::run(int k) noexcept {
  for (correct(k); k + 1 < length(); correct(++k)) predict(k);
}

void Kalman::compress() noexcept {
  triangularise(root_, sizes.states, sizes.states, columns_);
  columns_ = sizes.states;
}

// Backwards, the cost to go is |R dx + r|^2. The rows of `tail_` hold the coefficients of the noise, those
// of the state (R') and the constants (r'). Triangularising moves the noise into the first columns, which
// its best value then cancels.
void Kalman::slope(int first, double* result) noexcept {
  const int n = sizes.states, nw = sizes.noises, constants = nw + n;
  tail_.clear();
  int q = 0;
  for (int k = length() - 1; k >= first; --k) {
    for (int column = 0; column < q; column += kLanes) {
      set_zero(next_);
      set_zero(directions_);
      for (int i = 0; i < n; ++i) next_[i] = lanes_at(tail_, nw + i, column);
      wide_.backward(step(k), next_.data(), nullptr, nullptr, directions_.data());
      for (int i = 0; i < nw; ++i) lanes_at(tail_, i, column) = directions_[noise_at_ + i];
      for (int i = 0; i < n; ++i) lanes_at(tail_, nw + i, column) = directions_[i];
    }
    for (int i = 0; i < nw; ++i, ++q) {
      tail_[i][q] = 1.0;
      tail_[constants][q] = k + 1 < length() ? work_.iterate.z[node(k).at + noise_at_ + i] : 0.0;
    }
    for (int j = 0; j < sizes.readings; ++j, ++q) {
      const auto [value, weight] = error(k, j);
      set_zero(single_kept_);
      set_zero(single_);
      single_kept_[j] = weight;
      narrow_.backward(reading(k), nullptr, single_kept_.data(), nullptr, single_.data());
      for (int i = 0; i < n; ++i) tail_[nw + i][q] = single_[i];
      tail_[constants][q] = value;
    }
    triangularise(tail_, q > constants ? constants : nw, constants + 1, q);
    q = std::min(q - nw, n);
    for (int i = 0; i <= constants; ++i) {
      std::shift_left(tail_[i], tail_[i] + nw + q, nw);
      std::fill(tail_[i] + (i < nw ? 0 : q), tail_[i] + tail_.stride, 0.0);
    }
  }
  for (int i = 0; i < n; ++i) result[i] = dot(tail_[nw + i], tail_[constants], q);
}

}  // namespace recede
