#include "interior_point.hpp"

namespace recede {
namespace {

constexpr size_t kFilterSize = 1024;
constexpr double kNoise = 1e-7;  // an error this small that stops falling is rounding
constexpr int kRestarts = 3, kMostPasses = 500;
constexpr double kReach = 0.5;       // the longest relative step that may add to the infeasibility
constexpr double kRoundOff = 1e-13;  // a relative step

template <class Vector>
void blend(Vector& sum, double length, const Vector& added) {
  for (size_t i = 0; i < sum.size(); ++i) sum[i] = sum[i] * length + added[i];
}

}  // namespace

InteriorPoint::InteriorPoint(Workspace& workspace)
    : work_(workspace),
      problem_(workspace.problem),
      barrier_(problem_),
      stages_(problem_, workspace.values),
      trial_(barrier_.now),
      first_(workspace.iterate),
      affine_(problem_.new_affine()),
      corrected_(workspace.values),
      slopes_(problem_.n_rows()),
      residuals_(trial_.residual) {
  filter_.reserve(kFilterSize);
}

// Costs whose gradient or curvature lies between 1 and 100 are left as they are.
Stop InteriorPoint::measure_unit() noexcept {
  problem_.gradient(work_.values, nullptr, nullptr, work_.gradient);
  double size = largest(work_.gradient);
  if (size < 1.0 || size < unit) {
    problem_.exact = problem_.evaluate_hessian(work_.iterate) == Stop::Ok;
    problem_.stiff = false;
    problem_.store();
    if (const Stop stop = work_.solver->load(false); stop != Stop::Ok) return stop;
    work_.solver->factor(0.0);
    size = std::max(size, work_.solver->curvature());
  }
  unit = size > 100.0 ? size / 100.0 : size > 0.0 ? std::min(size, 1.0) : 1.0;
  return Stop::Ok;
}

// A cost can be far steeper at a guess than at the solution, which would make the tolerance loose.
Stop InteriorPoint::revise_unit() noexcept {
  const double before = unit;
  const Stop stop = measure_unit();
  unit = unit < 1e-2 * before ? std::max(unit, 1.0) : before;
  barrier_.mu = std::max(barrier_.mu, std::min(0.1, barrier_.mu * before / unit));
  barrier_.unit = unit;
  filter_.clear();
  return stop;
}

// The barrier adds about mu * unit to the cost for each active limit. Where a variable's scale is far too
// large, so is the unit, and mu has to make up for that.
double InteriorPoint::cost_share() const noexcept {
  return std::clamp(std::abs(work_.values.cost) / unit, 1e-5, 1.0);
}

Stop InteriorPoint::start(double first_mu, bool warm) noexcept {
  Iterate& iterate = work_.iterate;
  for (int row = 0; row < problem_.n_bounds(); ++row) {
    const double lower = problem_.lower[row], upper = problem_.upper[row];
    if (problem_.penalty[row] < kInf) continue;
    const double force = unit > 0.0 ? std::abs(iterate.multipliers[row]) / unit : 0.0;
    const double push = warm ? first_mu / std::max(force, std::sqrt(first_mu)) : 1e-2;
    const double margin = std::min(push, 1e-2 * (upper - lower));
    double& value = iterate.z[problem_.bounded[row]];
    value = std::max(lower + margin, std::min(value, upper - margin));
  }
  if (!warm) set_zero(iterate.costates);
  // Solved stage equations are the better start, where Newton's method finds them.
  Stop stop = problem_.evaluate(iterate, work_.values, warm ? 0.0 : 1e-6, true);
  if (stop == Stop::NonFinite || stop == Stop::StagesDiverged) {
    problem_.forget_stages();
    stop = problem_.evaluate(iterate, work_.values, warm ? 1e-6 : 0.0, true);
  }
  if (stop == Stop::Ok && unit == 0.0) stop = measure_unit();
  if (stop != Stop::Ok) return stop;
  stages_.weigh();
  barrier_.mu = first_mu;
  barrier_.unit = unit;
  barrier_.start(work_.values.rows, iterate.multipliers, warm);
  at_round_off_ = false;
  if (!warm) {  // a barrier far weaker than the pull of broken soft rows leaves only short steps
    update_errors();
    if (const double mu = 1e-2 * dual_error_; mu > first_mu) {
      barrier_.mu = mu;
      barrier_.start(work_.values.rows, iterate.multipliers, false);
    }
  }
  const double infeasibility = std::max(1.0, mark(work_.values, barrier_.now).infeasibility);
  smallest_infeasibility_ = 1e-4 * infeasibility;
  largest_infeasibility_ = 1e4 * infeasibility;
  filter_.clear();
  last_shift_ = 0.0;
  return Stop::Ok;
}

// The multipliers of the stage equations are not iterated: the reverse sweep gives those that make
// the Lagrangian stationary in w.
void InteriorPoint::update_errors() noexcept {
  Iterate& iterate = work_.iterate;
  const Values& values = work_.values;
  barrier_.read_multipliers(iterate.multipliers);
  problem_.gradient(values, iterate.multipliers.data(), iterate.costates.data(), work_.gradient);
  double costates = 0.0;
  for (double costate : iterate.costates) costates += std::abs(costate);
  multiplier_size_ = std::max(
      {1.0, costates / problem_.n_variables() / (100.0 * unit), barrier_.mean_multiplier() / (100.0 * unit)});
  dual_error_ = largest(work_.gradient) / unit;
  if (at_round_off_) dual_error_ = 0.0;  // what is left of it is rounding error
  primal_error_ = std::max(largest(values.defects), barrier_.worst_residual());
  if (std::max(primal_error_, dual_error_ / multiplier_size_) <=
      std::max({tol, kNoise, 10.0 * barrier_.mu}))  // or it decides nothing
    primal_error_ = std::max(primal_error_, stages_.correction(iterate, values));
}

// Large multipliers excuse a dual error, but only as far as rounding can explain it.
double InteriorPoint::barrier_error(double target) const noexcept {
  const double excuse = std::clamp(1e-4 / barrier_.mu, 1.0, multiplier_size_);
  return std::max(
      {primal_error_, dual_error_ / excuse, barrier_.complementarity(target) / std::min(excuse, 10.0)});
}

// Inertia correction: the reduced Hessian must be positive definite.
Stop InteriorPoint::factor() noexcept {
  problem_.exact = problem_.stiff = true;
  if (const Stop stop = problem_.evaluate_hessian(work_.iterate); stop != Stop::Ok) return stop;
  barrier_.set_stiffness();
  problem_.store();
  if (const Stop stop = work_.solver->load(false); stop != Stop::Ok) return stop;
  if (work_.solver->factor(shift = 0.0)) return Stop::Ok;
  for (shift = last_shift_ > 0.0 ? std::max(1e-20, last_shift_ / 3.0) : 1e-4; shift < 1e30;
       shift *= last_shift_ > 0.0 ? 8.0 : 100.0)
    if (work_.solver->factor(shift * unit)) {
      last_shift_ = shift;
      return Stop::Ok;
    }
  return Stop::NoProgress;
}

// Returns the longest step that the slacks allow.
double InteriorPoint::find_step(const Values& values, const Doubles& residuals) noexcept {
  barrier_.set_slopes(residuals, slopes_);
  problem_.reduce(values, slopes_.data(), work_.iterate.costates.data(), affine_);
  work_.solver->begin(affine_, nullptr);
  work_.solver->expand(nullptr, nullptr, work_.step.z.data(), work_.step.costates.data());
  cost_slope_ = problem_.recover(values, work_.step, work_.row_change).slope;
  return barrier_.find_step(residuals, work_.row_change);
}

InteriorPoint::Mark InteriorPoint::mark(const Values& values, const Barrier::Primal& primal) const noexcept {
  double infeasibility = stages_.sum(values) + barrier_.infeasibility(primal);
  for (double defect : values.defects) infeasibility += std::abs(defect);
  return {infeasibility, (values.cost + barrier_.objective(primal)) / unit};
}

bool InteriorPoint::try_step(double length, Mark& reached) noexcept {
  Iterate& trial = work_.trial;
  trial.z = work_.iterate.z;
  trial.w = work_.iterate.w;
  trial.add(work_.step, length);
  if (problem_.evaluate(trial, work_.trial_values, 0.0, false) != Stop::Ok) return false;
  barrier_.move(length, work_.trial_values.rows, trial_);
  reached = mark(work_.trial_values, trial_);
  return std::isfinite(reached.infeasibility + reached.objective);
}

// Far from the model's equations a cost can fall without meaning anything, and a filter would accept that.
bool InteriorPoint::strays(Mark from, Mark to, double length) const noexcept {
  if (length * work_.step_size() <= reach_) return false;
  double distance = 0.0;
  for (double change : work_.step.z) distance += length * std::abs(change);
  return to.infeasibility >
         from.infeasibility + 0.02 * reach_ * std::min(distance, 1.0 * count(work_.step.z));
}

// `decrease` is what the slope promises for this step. An accepted step may add to the filter.
bool InteriorPoint::acceptable(Mark from, Mark to, double decrease) noexcept {
  const double noise = 1e-14 * std::max(1.0, std::abs(from.objective));
  const double floor = 1e-15 * (problem_.n_variables() + count(work_.iterate.w) * kLanes);
  const auto beats = [&](Mark mark) {
    return to.infeasibility <= mark.infeasibility || to.objective <= mark.objective + noise;
  };
  to.infeasibility = std::max(0.0, to.infeasibility - floor);
  if (to.infeasibility > largest_infeasibility_ || !std::ranges::all_of(filter_, beats)) return false;
  if (decrease > noise && from.infeasibility <= smallest_infeasibility_ &&
      length_ * std::pow(decrease / length_, 2.3) > std::pow(std::max(from.infeasibility, floor), 1.1))
    return to.objective <= from.objective - 1e-8 * decrease + noise;
  const Mark envelope{(1.0 - 1e-5) * from.infeasibility, from.objective - 1e-8 * from.infeasibility};
  if (!beats(envelope)) return false;
  if (filter_.size() == kFilterSize) filter_.clear();
  filter_.push_back(envelope);
  return true;
}

// Second-order corrections: the same factors, with the residuals met at the trial point added.
bool InteriorPoint::correct(Mark from, Mark& reached, double& length, double decrease) noexcept {
  corrected_ = work_.values;
  residuals_ = barrier_.now.residual;
  for (int round = 0; round < 4; ++round) {
    const double before = reached.infeasibility;
    blend(corrected_.defects, length, work_.trial_values.defects);
    blend(corrected_.equations, length, work_.trial_values.equations);
    blend(residuals_, length, trial_.residual);
    length = find_step(corrected_, residuals_);
    if (!try_step(length, reached) || strays(from, reached, length)) break;
    if (acceptable(from, reached, decrease)) {
      ++corrections;
      return true;
    }
    if (reached.infeasibility > 0.99 * before) break;
  }
  find_step(work_.values, barrier_.now.residual);
  return false;
}

Stop InteriorPoint::search() noexcept {
  Iterate& iterate = work_.iterate;
  const double longest = find_step(work_.values, barrier_.now.residual);
  const double slope = (cost_slope_ + barrier_.slope()) / unit;
  if (!std::isfinite(slope + work_.step_size())) return Stop::NoProgress;
  const Mark from = mark(work_.values, barrier_.now);
  // A step that is all in the multipliers changes both measures by noise alone.
  const bool tiny = work_.step_size() < kNoise && primal_error_ < kNoise;
  for (length_ = longest; length_ > 1e-7 * std::min(1.0, 1e3 * longest) && length_ > 1e-12; length_ *= 0.5) {
    Mark reached;
    double length = length_;
    if (!try_step(length, reached) || strays(from, reached, length)) continue;
    if (!tiny && !acceptable(from, reached, -slope * length) &&
        !(length == longest && reached.infeasibility >= from.infeasibility &&
          correct(from, reached, length, -slope * length)))
      continue;
    const Stop stop = problem_.evaluate(work_.trial, work_.trial_values, 0.0, true);
    if (stop == Stop::NonFinite) {  // in a derivative: the factors are gone, so step back without them
      iterate.add(work_.step, length *= 0.5);
      work_.trial.z = iterate.z;
      work_.trial.w = iterate.w;
      if (problem_.evaluate(work_.trial, work_.trial_values, 0.0, true) != Stop::Ok) return stop;
      barrier_.move(length, work_.trial_values.rows, trial_);
    }
    iterate.z = work_.trial.z;
    iterate.w = work_.trial.w;
    work_.values = work_.trial_values;
    for (size_t i = 0; i < iterate.costates.size(); ++i)
      iterate.costates[i] += length * work_.step.costates[i];
    const double dual_length = barrier_.accept(trial_, length_ = length);
    at_round_off_ = work_.step_size() < kRoundOff && shift == 0.0 && length == 1.0 && dual_length == 1.0;
    return stop == Stop::BadPivot ? stop : Stop::Ok;
  }
  return Stop::NoProgress;
}

// Closes the defects with the inputs as they are, unless the plant then runs away. Each pass settles at
// least one more node.
void InteriorPoint::simulate() noexcept {
  Iterate& trial = work_.trial;
  const Doubles& defects = work_.trial_values.defects;
  const double limit = 100.0 * std::max(1.0, largest(work_.iterate.z));
  trial = work_.iterate;
  for (int pass = 0; pass <= std::min(count(problem_.nodes), kMostPasses); ++pass) {
    if (problem_.evaluate(trial, work_.trial_values, 1e-6, false) != Stop::Ok) return;
    if (largest(defects) < 1e-5) {
      work_.iterate = trial;
      return;
    }
    blend(trial.z, 1.0, defects);
    if (!(largest(trial.z) < limit)) return;
  }
}

// Back to the central path, at a larger barrier parameter. An iterate that has strayed is given up for
// the first one, and the steps from there are shorter.
Stop InteriorPoint::restart(double smallest_mu) noexcept {
  const bool strayed = mark(work_.values, barrier_.now).infeasibility > std::max(1.0, first_infeasibility_);
  if (strayed) {
    work_.iterate = first_;
    reach_ *= 0.2;
  }
  const bool gentle = barrier_.mu < 1e-3 && restarts == 1 && !strayed;
  if (!gentle && !strayed) simulate();
  const double mu = gentle ? std::clamp(1e3 * barrier_.mu, 1e-4, 1e-2) : std::max(0.1, 10.0 * barrier_.mu);
  return start(std::max(smallest_mu, mu), gentle);
}

Stop InteriorPoint::solve(double first_mu, bool warm, double seconds) noexcept {
  const Deadline deadline(seconds);
  iterations = corrections = restarts = 0;
  reach_ = kReach;
  const bool guessed_unit = unit == 0.0;
  double smallest_mu = last_mu > 0.0 ? last_mu : tol / 11.0 * (warm && unit > 0.0 ? cost_share() : 1.0);
  if (const Stop stop = start(std::max(first_mu, smallest_mu), warm); stop != Stop::Ok) return stop;
  first_ = work_.iterate;
  first_infeasibility_ = mark(work_.values, barrier_.now).infeasibility;
  double least_error = kInf;
  for (int short_steps = 0, stalled = 0;; ++iterations) {
    update_errors();
    error = barrier_error(last_mu);
    if (error <= tol && guessed_unit && unit > 100.0) {
      if (const Stop stop = revise_unit(); stop != Stop::Ok) return stop;
      update_errors();
      error = barrier_error(last_mu);
    }
    stalled = error <= kNoise && error > 0.5 * least_error ? stalled + 1 : 0;
    least_error = std::min(least_error, error);
    const double gap_tol = last_mu > 0.0 ? kInf : tol * cost_share();
    if (error <= tol && barrier_.mu > gap_tol) {
      smallest_mu = gap_tol / 11.0;
      barrier_.mu = std::max(smallest_mu, 1e-2 * barrier_.mu);
      filter_.clear();
    } else if ((error <= tol && (gap_tol >= tol || barrier_.complementarity(0.0) <= 10.0 * gap_tol)) ||
               stalled > 8) {
      work_.clip_inputs();
      return Stop::Ok;
    }
    if (!(largest(work_.iterate.z) < 1e15)) return Stop::Unbounded;
    if (iterations >= max_iterations) return Stop::IterationLimit;
    if (deadline.passed()) return Stop::TimeLimit;
    const double before = barrier_.mu;
    for (double& mu = barrier_.mu; mu > smallest_mu && barrier_error(mu) <= 10.0 * mu;)
      mu = std::max(smallest_mu, std::min(0.2 * mu, mu * std::sqrt(mu)));
    if (barrier_.mu < before) {
      filter_.clear();
      stages_.weigh();
    }

    Stop stop = factor();
    if (stop == Stop::Ok) stop = search();
    if (stop == Stop::NoProgress && error <= kNoise) continue;
    // A warm start has next to no barrier, so it is given up early if it crawls.
    const bool hasty = warm && restarts == 0;
    short_steps = length_ < 5e-2 || (hasty && shift > 0.0) ? short_steps + 1 : 0;
    const bool jammed = error > kNoise && (hasty ? short_steps >= 3 || iterations >= 30 : short_steps >= 15);
    if (stop == Stop::NoProgress || (stop == Stop::Ok && jammed)) {
      if (++restarts > kRestarts) return Stop::NoProgress;
      short_steps = 0;
      stop = restart(smallest_mu);
    }
    if (stop != Stop::Ok) return stop;
  }
}

}  // namespace recede
