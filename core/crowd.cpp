#include "crowd.hpp"

#include <utility>

namespace recede {
namespace {

constexpr double kCrowdTolerance = 1e-11;  // rows are scaled to about 1
constexpr double kFirstStiffness = 3.0, kHoldingStiffness = 1e6,
                 kMostStiffness = 1e11;  // relative to the cost's curvature
constexpr int kCrowdIterations = 400;

}  // namespace

Crowd::Crowd(Problem& problem, Riccati& solver)
    : forces(problem.n_rows()),
      problem_(problem),
      solver_(solver),
      own_stiffness_(forces),
      unit_(forces),
      added_(forces),
      estimate_(forces),
      new_rows_(forces),
      new_multipliers_(forces),
      step_(problem.n_variables()) {}

bool Crowd::release() noexcept {
  if (!std::exchange(holds_, false)) return false;
  problem_.stiff = was_stiff_;
  problem_.stiffness = own_stiffness_;
  return true;
}

// The slope of a row's term in the augmented Lagrangian.
Crowd::Pull Crowd::pull(int row, double value, const double* weights) const noexcept {
  const double above = estimate_[row] + stiffness_ * unit_[row] * (value - problem_.upper[row]);
  const double below = estimate_[row] + stiffness_ * unit_[row] * (value - problem_.lower[row]);
  if (above > 0.0) return {std::min(above, weights[row]), problem_.upper[row], above < weights[row]};
  if (below < 0.0) return {std::max(below, -weights[row]), problem_.lower[row], -below < weights[row]};
  return {0.0, 0.0, false};
}

// Minimises the quadratic piece that holds at these rows.
bool Crowd::newton(const Task& task, const Doubles& rows) noexcept {
  bool changed = task.shift != shift_;
  if (!std::exchange(holds_, true)) {
    changed = true;
    was_stiff_ = std::exchange(problem_.stiff, true);
    if (!was_stiff_) set_zero(problem_.stiffness);
    own_stiffness_ = problem_.stiffness;
  }
  for (int row = 0; row < count(rows); ++row) {
    const Pull p = pull(row, rows[row], task.weights);
    const double added = p.stiff ? stiffness_ * unit_[row] : 0.0;
    changed |= std::exchange(added_[row], added) != added;
    problem_.stiffness[row] = own_stiffness_[row] + added;
    new_multipliers_[row] = p.stiff ? estimate_[row] + added * (task.rows[row] - p.bound) : p.force;
    forces[row] = new_multipliers_[row] - task.included[row];
  }
  if (changed) {
    solver_.load(true);
    if (!solver_.factor(shift_ = task.shift)) {
      shift_ = -1.0;
      return false;
    }
  }
  solver_.begin(task.affine, nullptr);
  solver_.expand(task.delta, forces.data(), step_.data(), nullptr);
  solver_.rows_along(step_.data(), new_rows_.data());
  for (int row = 0; row < count(rows); ++row) {
    new_multipliers_[row] += added_[row] * new_rows_[row];
    new_rows_[row] += task.rows[row];
  }
  return true;
}

// Between two Newton points the cost's gradient is minus the blend of their forces, so the slope along the
// line needs the rows alone.
double Crowd::best_length(const Task& task, const Doubles& rows, const Doubles& multipliers) const noexcept {
  const auto slope = [&](double length) {
    double sum = 0.0;
    for (int row = 0; row < count(rows); ++row) {
      const double change = new_rows_[row] - rows[row];
      const double force = multipliers[row] + length * (new_multipliers_[row] - multipliers[row]);
      sum += (pull(row, rows[row] + length * change, task.weights).force - force) * change;
    }
    return sum;
  };
  double low = 0.0, high = 1.0;
  if (slope(high) <= 0.0) return high;
  for (int round = 0; round < 50 && high - low > 1e-3 * high; ++round)
    (slope((low + high) / 2) > 0.0 ? high : low) = (low + high) / 2;
  return high;
}

Stop Crowd::solve(const Task& task, Doubles& rows, Doubles& multipliers) noexcept {
  // A rare scenario weighs little, so each row's stiffness is measured by the cost beside it.
  for (int row = 0; !holds_ && row < count(rows); ++row)
    unit_[row] = std::max(
        {solver_.curvature_at(row), 1e-6 * task.curvature, task.shift, 1e-3 * std::abs(multipliers[row])});
  for (int row = 0; row < count(rows); ++row) {
    const double bound = multipliers[row] > 0.0 ? problem_.upper[row] : problem_.lower[row];
    estimate_[row] =
        std::isfinite(bound) ? std::clamp(multipliers[row], -task.weights[row], task.weights[row]) : 0.0;
    rows[row] = estimate_[row] != 0.0
                    ? bound
                    : std::min(std::max(task.rows[row], problem_.lower[row]), problem_.upper[row]);
  }
  // Stiff rows converge at once if the active set is right. If not, soft ones find it in far fewer steps.
  stiffness_ = kHoldingStiffness;
  double last_gap = kInf;
  for (int iteration = 0, first = 0, stalls = 0, steps = 0; iteration < kCrowdIterations; ++iteration) {
    if (problem_.abandoned()) break;
    if (!newton(task, rows) || !std::isfinite(largest(new_rows_)))
      return last_gap < kInf ? Stop::Infeasible : Stop::QpFailed;
    ++steps;
    double error = 0.0, gap = 0.0;
    for (int row = 0; row < count(rows); ++row) {
      const double scale = stiffness_ * unit_[row] * std::max(1.0, std::abs(new_rows_[row]));
      error = std::max(
          error, std::abs(pull(row, new_rows_[row], task.weights).force - new_multipliers_[row]) / scale);
      gap = std::max(gap, std::abs(new_multipliers_[row] - estimate_[row]) / scale);
    }
    const bool settled = error <= std::max(kCrowdTolerance, 0.1 * gap);
    if (!settled && iteration == 0) {
      stiffness_ = kFirstStiffness;
      first = 1;
      continue;
    }
    const double length = settled || iteration == first ? 1.0 : best_length(task, rows, multipliers);
    for (int row = 0; row < count(rows); ++row) {
      rows[row] = std::lerp(rows[row], new_rows_[row], length);
      multipliers[row] = std::lerp(multipliers[row], new_multipliers_[row], length);
    }
    if (!settled) continue;
    if (gap <= kCrowdTolerance) return Stop::Ok;
    estimate_ = multipliers;
    if (gap > 0.25 * last_gap && stiffness_ < kMostStiffness)
      stiffness_ *= steps == 1 ? 30.0 : 5.0;
    else if (gap > 0.9 * last_gap && ++stalls > 2)
      return gap < 1e-8 ? Stop::Ok : Stop::Infeasible;
    last_gap = gap;
    steps = 0;
  }
  return Stop::QpFailed;
}

void Crowd::solve_held(const Affine& affine, double* step) noexcept {
  if (stiffness_ < kHoldingStiffness) {
    for (int row = 0; row < count(added_); ++row)
      problem_.stiffness[row] = own_stiffness_[row] + (added_[row] *= kHoldingStiffness / stiffness_);
    stiffness_ = kHoldingStiffness;
    solver_.load(true);
    solver_.factor(shift_);
  }
  solver_.begin(affine, nullptr);
  for (int row = 0; row < count(added_); ++row) estimate_[row] = added_[row] * affine.rows[row];
  for (int iteration = 0; iteration < kCrowdIterations; ++iteration) {
    solver_.expand(nullptr, estimate_.data(), step, nullptr);
    solver_.rows_along(step, new_rows_.data());
    for (int row = 0; row < count(added_); ++row) {
      new_rows_[row] = added_[row] > 0.0 ? new_rows_[row] + affine.rows[row] : 0.0;
      estimate_[row] += added_[row] * new_rows_[row];
    }
    if (!(largest(new_rows_) > kCrowdTolerance * largest(step, step_.size()))) break;
  }
}

}  // namespace recede
