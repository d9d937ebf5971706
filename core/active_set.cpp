#include "active_set.hpp"

#include <numeric>
#include <utility>

#include "dense.hpp"

namespace recede {
namespace {

constexpr double kSatisfied = 1e-11;  // rows are scaled to about 1
constexpr double kHarmless = 1e-8;    // a row that cannot be moved may be off by this much
constexpr double kDependent = 1e-13;  // a pivot, relative to its diagonal element
constexpr double kLargestNoise = 1e-5;

}  // namespace

ActiveSet::ActiveSet(const Problem& problem, LinearSolver& solver, int most_active)
    : rows(problem.n_rows()),
      multipliers(problem.n_rows()),
      problem_(problem),
      solver_(solver),
      most_active_(std::min(problem.n_inputs, most_active)),
      n_slots_(most_active_ + 6 * kLanes),
      columns_(new double[size_t(n_slots_) * rows.size()]),
      factor_(new double[size_t(most_active_ + 1) * (most_active_ + 2) / 2]),
      slot_(rows.size(), -1),
      owner_(n_slots_, -1),
      spare_slots_(n_slots_),
      working_(most_active_ + 1),
      side_(rows.size()),
      pinned_(rows.size()),
      low_(rows.size()),
      high_(rows.size()),
      direction_(most_active_ + 1) {
  forget_columns();
}

void ActiveSet::forget_columns() noexcept {
  for (int& row : owner_)
    if (row >= 0) slot_[std::exchange(row, -1)] = -1;
  spare_slots_.resize(n_slots_);
  std::iota(spare_slots_.rbegin(), spare_slots_.rend(), 0);
}

void ActiveSet::fetch(std::span<const int> wanted) noexcept {
  if (spare_slots_.size() < wanted.size())
    for (int slot = 0; slot < n_slots_; ++slot)
      if (owner_[slot] >= 0 && !pinned_[owner_[slot]]) {
        slot_[std::exchange(owner_[slot], -1)] = -1;
        spare_slots_.push_back(slot);
      }
  int missing[kLanes], n = 0;
  double* targets[kLanes];
  for (int row : wanted) {
    if (slot_[row] >= 0) continue;
    owner_[slot_[row] = spare_slots_.back()] = row;
    spare_slots_.pop_back();
    missing[n] = row;
    targets[n++] = column(row);
  }
  if (n > 0) solver_.respond({missing, size_t(n)}, targets);
}

void ActiveSet::push(int row, double force) noexcept {
  multipliers[row] += force;
  add_scaled(column(row), -force, count(rows), rows.data());
  noise_ += 2e-16 * std::abs(force) * std::sqrt(std::abs(column(row)[row]));
}

// For a row outside the working set, whose multiplier is zero or at its weight.
void ActiveSet::release(int row) noexcept {
  const double mu = multipliers[row];
  pinned_[row] = false;
  low_[row] = mu > 0.0 ? problem_.upper[row] : mu < 0.0 ? -kInf : problem_.lower[row];
  high_[row] = mu < 0.0 ? problem_.lower[row] : mu > 0.0 ? kInf : problem_.upper[row];
}

void ActiveSet::solve_lower(double* x) const noexcept {
  for (int i = 0; i < n_working_; ++i) x[i] = (x[i] - dot(factor_row(i), x, i)) / factor_row(i)[i];
}

void ActiveSet::solve_upper(double* x) const noexcept {
  for (int i = n_working_ - 1; i >= 0; --i) add_scaled(factor_row(i), -(x[i] /= factor_row(i)[i]), i, x);
}

// False if the row depends on the working set; the factor's spare row then holds L^-1 S(working, row).
bool ActiveSet::append(int row) noexcept {
  double* const last = factor_row(n_working_);
  const double* const s = column(row);
  for (int i = 0; i < n_working_; ++i) last[i] = s[working_[i]];
  solve_lower(last);
  const double pivot = s[row] - dot(last, last, n_working_);
  if (n_working_ == most_active_ || !(pivot > kDependent * s[row])) return false;
  last[n_working_] = std::sqrt(pivot);
  working_[n_working_++] = row;
  pinned_[row] = true;
  low_[row] = -kInf;
  high_[row] = kInf;
  return true;
}

// Drops a row of the factor and restores the triangle by plane rotations.
void ActiveSet::remove(int position) noexcept {
  release(working_[position]);
  for (int i = position + 1; i < n_working_; ++i) {
    double* const own = factor_row(i);
    const double length = std::sqrt(own[i - 1] * own[i - 1] + own[i] * own[i]);
    const double c = own[i - 1] / length, s = own[i] / length;
    for (int j = i; j < n_working_; ++j) {
      double* const pair = factor_row(j) + i - 1;
      const double first = pair[0];
      pair[0] = c * first + s * pair[1];
      pair[1] = c * pair[1] - s * first;
    }
    std::copy_n(own, i, factor_row(i - 1));
    working_[i - 1] = working_[i];
  }
  --n_working_;
}

void ActiveSet::start(const Doubles& y, const Doubles& mu, const double* weights) noexcept {
  rows = y;
  multipliers = mu;
  weights_ = weights;
  n_working_ = 0;
  noise_ = 0.0;
  set_zero(pinned_);
  int batch[kLanes], n = 0;
  const auto take_batch = [&] {
    fetch({batch, size_t(n)});
    for (int row : std::span(batch, std::exchange(n, 0))) {
      const double size = std::abs(multipliers[row]);
      const bool usable = std::isfinite(bound(row));
      if (usable && size < weights[row] && append(row)) continue;
      const double target = usable && size > weights[row] ? side_[row] * weights[row] : 0.0;
      push(row, target - multipliers[row]);
      multipliers[row] = target;
      release(row);
    }
  };
  for (int row = 0; row < count(rows); ++row) {
    side_[row] = mu[row] > 0.0 ? 1 : -1;
    release(row);
    if (mu[row] == 0.0 || (std::abs(mu[row]) == weights[row] && std::isfinite(bound(row)))) continue;
    batch[n++] = row;
    if (n == kLanes) take_batch();
  }
  take_batch();
}

// The change of the working multipliers that puts their rows on their bounds. Returns the largest gap.
double ActiveSet::aim_at_bounds() noexcept {
  for (int i = 0; i < n_working_; ++i) direction_[i] = rows[working_[i]] - bound(working_[i]);
  const double gap = largest(direction_.data(), n_working_);
  solve_lower(direction_.data());
  solve_upper(direction_.data());
  return gap;
}

ActiveSet::Blocker ActiveSet::first_blocker(int n, double longest) const noexcept {
  Blocker blocker{longest, -1};
  for (int i = 0; i < n; ++i) {
    const int row = working_[i];
    const double rate = side_[row] * direction_[i], size = side_[row] * multipliers[row];
    if (rate == 0.0) continue;
    const double length = std::max(0.0, (rate < 0.0 ? -size : weights_[row] - size) / rate);
    if (length < blocker.length) blocker = {length, i};
  }
  return blocker;
}

void ActiveSet::advance(int n, Blocker blocker) noexcept {
  for (int i = 0; i < n; ++i)
    if (direction_[i] != 0.0) push(working_[i], blocker.length * direction_[i]);
  if (blocker.position < 0) return;
  const int row = working_[blocker.position];
  multipliers[row] = side_[row] * direction_[blocker.position] < 0.0 ? 0.0 : side_[row] * weights_[row];
}

// Also fetches its column and, since they come eight at a time, those of the runners-up.
int ActiveSet::most_violated() noexcept {
  int worst[kLanes], n = 0;
  double sizes[kLanes], least = kSatisfied;
  for (int row = 0; row < count(rows); ++row) {
    const double size = std::max(rows[row] - high_[row], low_[row] - rows[row]);
    if (!(size > least) || size <= kSatisfied * std::abs(rows[row])) continue;
    int i = n < kLanes ? n++ : n - 1;
    for (; i > 0 && sizes[i - 1] < size; --i) worst[i] = worst[i - 1], sizes[i] = sizes[i - 1];
    worst[i] = row;
    sizes[i] = size;
    if (n == kLanes) least = sizes[n - 1];
  }
  if (n == 0) return -1;
  if (slot_[worst[0]] < 0) fetch({worst, size_t(n)});
  return worst[0];
}

// Makes room for a violated row. While it depends on the working set, the multipliers can trade
// against each other without moving any row, until one reaches an end of its range. If none does,
// that trade proves that the rows contradict each other.
bool ActiveSet::admit(int row) noexcept {
  const double sign = rows[row] > high_[row] ? 1.0 : -1.0;
  if (multipliers[row] == 0.0) side_[row] = sign > 0.0 ? 1 : -1;
  while (!append(row)) {
    const int n = n_working_;
    if (multipliers[row] == 0.0 &&
        std::abs(rows[row] - bound(row)) <= kHarmless * std::max(1.0, std::abs(rows[row]))) {
      low_[row] = std::min(low_[row], rows[row] - kSatisfied);
      high_[row] = std::max(high_[row], rows[row] + kSatisfied);
      return true;
    }
    std::copy_n(factor_row(n), n, direction_.data());
    solve_upper(direction_.data());
    for (int i = 0; i < n; ++i) {
      const double share = direction_[i] * direction_[i] * column(working_[i])[working_[i]];
      direction_[i] *= share > 1e-22 * column(row)[row] ? -sign : 0.0;
    }
    direction_[n] = sign;
    working_[n] = row;
    const Blocker blocker = first_blocker(n + 1, kInf);
    if (blocker.position < 0) return false;
    advance(n + 1, blocker);
    if (blocker.position == n) {
      release(row);
      break;
    }
    remove(blocker.position);
  }
  return true;
}

Stop ActiveSet::solve() noexcept {
  int refinements = 0;
  for (int iteration = 0; iteration < 10 * count(rows) + 100; ++iteration) {
    if (n_working_ == most_active_ && n_working_ < problem_.n_inputs) return Stop::Crowded;
    if (iteration % 16 == 15 && problem_.abandoned()) break;
    const double gap = aim_at_bounds();
    if (!std::isfinite(gap)) return Stop::QpFailed;
    const Blocker blocker = first_blocker(n_working_, 1.0);
    advance(n_working_, blocker);
    if (blocker.position >= 0) {
      remove(blocker.position);
      continue;
    }
    double error = 0.0, softest = 0.0;
    for (int row : std::span(working_.data(), n_working_)) {
      error = std::max(error, std::abs(rows[row] - bound(row)));
      softest = std::max(softest, column(row)[row]);
    }
    if (noise_ * std::sqrt(softest) > kLargestNoise) return Stop::Infeasible;
    if (const int row = most_violated(); row >= 0) {
      if (!admit(row)) return Stop::Infeasible;
    } else if (error <= kSatisfied || ++refinements > 3) {
      return error <= kLargestNoise && std::isfinite(largest(rows)) ? Stop::Ok : Stop::QpFailed;
    }
  }
  return Stop::QpFailed;
}

void ActiveSet::solve_as_equalities() noexcept {
  aim_at_bounds();
  advance(n_working_, {1.0, -1});
}

bool ActiveSet::is_optimal() const noexcept {
  for (int row = 0; row < count(rows); ++row) {
    const double size = side_[row] * multipliers[row];
    const bool equality = problem_.lower[row] == problem_.upper[row];
    if (excess(rows[row], low_[row], high_[row]) > kHarmless || (size < 0.0 && !equality) ||
        std::abs(size) > weights_[row])
      return false;
  }
  return true;
}

void ActiveSet::holding_forces(const Doubles& change, Doubles& forces) noexcept {
  for (int i = 0; i < n_working_; ++i) direction_[i] = change[working_[i]];
  solve_lower(direction_.data());
  solve_upper(direction_.data());
  set_zero(forces);
  for (int i = 0; i < n_working_; ++i) forces[working_[i]] = direction_[i];
}

double ActiveSet::fall(int row, const Doubles& forces) noexcept {
  if (slot_[row] < 0) {  // those of the next inputs come at no extra cost
    int batch[kLanes];
    std::iota(batch, batch + kLanes, row);
    fetch({batch, size_t(std::min(kLanes, problem_.n_inputs - row))});
  }
  for (int i = 0; i < n_working_; ++i) direction_[i] = column(row)[working_[i]];
  solve_lower(direction_.data());
  solve_upper(direction_.data());
  double sum = dot(column(row), forces.data(), problem_.n_inputs);
  for (int i = 0; i < n_working_; ++i)
    sum -= direction_[i] * dot(column(working_[i]), forces.data(), problem_.n_inputs);
  return sum;
}

}  // namespace recede
