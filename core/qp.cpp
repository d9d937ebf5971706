#include "qp.hpp"

#include "dense.hpp"

namespace recede {
namespace {

std::unique_ptr<Crowd> make_crowd(Problem& problem, LinearSolver& solver, int most_active) {
  Riccati* const riccati = dynamic_cast<Riccati*>(&solver);
  return riccati && problem.n_inputs > most_active ? std::make_unique<Crowd>(problem, *riccati) : nullptr;
}

}  // namespace

Qp::Qp(Problem& problem, LinearSolver& solver, int most_active)
    : problem_(problem),
      solver_(solver),
      most_active_(most_active),
      crowd_(make_crowd(problem, solver, most_active)),
      set_(problem, solver, crowd_ ? most_active : problem.n_inputs),
      affine_(problem.new_affine()),
      rows_(problem.n_rows()),
      warm_(rows_),
      slopes_(rows_),
      weights_(rows_),
      delta_(problem.start.size()) {}

// An input that the cost does not see gets a little curvature, which keeps it where it is.
Stop Qp::factor(double least_shift) noexcept {
  unstiffen();
  set_.forget_columns();
  shift = least_shift;
  for (int attempt = 0; attempt < 16; ++attempt) {
    const bool convex = solver_.factor(shift);
    curvature = solver_.curvature();
    if (convex) return Stop::Ok;
    shift = std::max(100.0 * shift, curvature > 0.0 ? 1e-11 * curvature : 1e-9);
  }
  return Stop::QpFailed;
}

void Qp::unstiffen() noexcept {
  if (!crowd_ || !crowd_->release()) return;
  solver_.load(true);
  solver_.factor(shift);
  set_.forget_columns();
}

Stop Qp::load(bool sensitive) noexcept {
  if (crowd_) crowd_->release();
  problem_.stiff = stiffened = damped = false;
  problem_.store();
  if (const Stop stop = solver_.load(sensitive); stop != Stop::Ok) return stop;
  if (!problem_.exact) return factor(0.0);
  set_.forget_columns();
  const bool convex = solver_.factor(shift = 0.0);
  curvature = solver_.curvature();
  return convex ? Stop::Ok : Stop::QpFailed;
}

// A term stiffness/2 * (row - bound)^2 changes nothing while the row stays active.
Stop Qp::load_convexified(const Iterate& iterate) noexcept {
  Stop stop = load(true);
  const double unit = std::max(curvature, largest(iterate.multipliers));
  for (double size = unit; stop == Stop::QpFailed && size > 0.0 && size <= 1e6 * unit; size *= 100.0) {
    problem_.stiff = stiffened = true;
    for (int row = 0; row < problem_.n_rows(); ++row) {
      const double mu = std::abs(iterate.multipliers[row]);
      problem_.stiffness[row] = mu > 0.0 && mu < problem_.penalty[row] ? size : 0.0;
    }
    stop = solver_.load(true);
    if (stop == Stop::Ok && !solver_.factor(0.0)) stop = Stop::QpFailed;
  }
  return stop == Stop::QpFailed ? factor(1e-8 * unit) : stop;
}

void Qp::start(const Values& values, const Iterate& iterate, bool with_costates) noexcept {
  unstiffen();
  with_costates_ = with_costates;
  slopes_ = warm_ = iterate.multipliers;
  cost_ = values.cost;
  if (problem_.stiff)
    for (int row = 0; row < problem_.n_rows(); ++row) {
      const double bound = warm_[row] > 0.0 ? problem_.upper[row] : problem_.lower[row];
      if (warm_[row] != 0.0 && std::isfinite(bound))
        slopes_[row] += problem_.stiffness[row] * (values.rows[row] - bound);
    }
  problem_.reduce(values, slopes_.data(), with_costates ? iterate.costates.data() : nullptr, affine_);
  for (int row = 0; row < problem_.n_rows(); ++row) rows_[row] = values.rows[row] + affine_.rows[row];
  set_zero(delta_);
  moved_ = false;
  int active = 0;
  for (int row = 0; crowd_ && row < problem_.n_rows(); ++row)
    active += warm_[row] != 0.0 && std::abs(warm_[row]) != problem_.penalty[row];
  crowded_ = crowd_ && active >= most_active_;
  restart(problem_.penalty.data());
}

void Qp::restart(const double* weights) noexcept {
  relaxation = 0.0;
  spoilt_ = false;
  if (crowded_) {
    set_.multipliers = warm_;
    return;
  }
  slopes_ = rows_;
  solver_.begin(affine_, slopes_.data());
  if (moved_) solver_.move_start(delta_.data(), slopes_.data());
  set_.start(slopes_, warm_, weights);
}

void Qp::move_start(const double* delta) noexcept {
  for (size_t i = 0; i < delta_.size(); ++i) delta_[i] += delta[i];
  moved_ = true;
  if (!spoilt_ && !crowded_) solver_.move_start(delta, set_.rows.data());
}

Stop Qp::run(const double* weights) noexcept {
  if (!crowded_) {
    if (const Stop stop = set_.solve(); stop != Stop::Crowded) return stop;
    crowded_ = true;
  }
  return crowd_->solve({affine_, warm_, rows_, moved_ ? delta_.data() : nullptr, weights, shift, curvature},
                       set_.rows, set_.multipliers);
}

Stop Qp::try_solve() noexcept {
  if (spoilt_) restart(problem_.penalty.data());
  const Stop stop = run(problem_.penalty.data());
  spoilt_ = stop != Stop::Ok;
  return stop;
}

Stop Qp::solve_as_equalities() noexcept {
  if (crowded_) return solve();
  set_.solve_as_equalities();
  return Stop::Ok;
}

Stop Qp::solve() noexcept {
  if (try_solve() == Stop::Ok) return Stop::Ok;
  damped = true;
  double unit = std::max({curvature, std::abs(cost_), shift});
  for (double penalty : problem_.penalty)
    if (penalty < kInf) unit = std::max(unit, 1e-3 * penalty);
  // Ill-conditioning can look like infeasibility, and a damped step is still a good one.
  for (double damping : {1e-9, 1e-6})
    if (factor(std::max(shift, damping * unit)) == Stop::Ok && try_solve() == Stop::Ok) return Stop::Ok;

  const double weight = 1e3 * unit;
  for (int row = 0; row < problem_.n_rows(); ++row)
    weights_[row] = problem_.penalty[row] < kInf ? problem_.penalty[row] : weight * problem_.firmness[row];
  if (factor(1e-2 * unit) != Stop::Ok) return Stop::QpFailed;
  restart(weights_.data());
  spoilt_ = true;
  if (run(weights_.data()) != Stop::Ok) return Stop::QpFailed;
  relaxation = weight;
  for (int row = 0; row < problem_.n_rows(); ++row)
    if (problem_.penalty[row] == kInf &&
        excess(set_.rows[row], problem_.lower[row], problem_.upper[row]) > 1e-8)
      return Stop::Infeasible;
  relaxation = 0.0;
  return Stop::Ok;
}

void Qp::expand(Iterate& step) noexcept {
  for (int row = 0; row < problem_.n_rows(); ++row)
    step.multipliers[row] = set_.multipliers[row] - warm_[row];
  solver_.expand(moved_ ? delta_.data() : nullptr, crowded_ ? crowd_->forces.data() : step.multipliers.data(),
                 step.z.data(), with_costates_ ? step.costates.data() : nullptr);
}

// The shift acts as a force against the step. Taking it away moves no input that the cost does not see.
double Qp::shortfall() noexcept {
  if (shift == 0.0 || crowded_) return damped ? kInf : 0.0;
  for (int row = 0; row < problem_.n_inputs; ++row) slopes_[row] = shift * (set_.rows[row] - rows_[row]);
  double most = 0.0;
  for (int row = 0; row < problem_.nodes[0].nu; ++row)
    most = std::max(most, std::abs(set_.fall(row, slopes_)));
  return most;
}

double Qp::curvature_along(const Iterate& step) const noexcept {
  const int n = count(step.z);
  double sum = dot(step.costates.data(), affine_.defects.data(), n) +
               dot(step.costates.data(), delta_.data(), count(delta_)) -
               dot(affine_.gradient.data(), step.z.data(), n);
  for (int row = 0; row < problem_.n_rows(); ++row)
    sum -= step.multipliers[row] * (set_.rows[row] - rows_[row]);
  return sum;
}

void Qp::solve_held(const Affine& affine, double* step) noexcept {
  if (crowded_) {
    crowd_->solve_held(affine, step);
  } else {
    slopes_ = affine.rows;
    solver_.begin(affine, slopes_.data());
    set_.holding_forces(slopes_, weights_);
    solver_.expand(nullptr, weights_.data(), step, nullptr);
  }
  solver_.begin(affine_, nullptr);
}

}  // namespace recede
