#include "sqp.hpp"

#include <utility>

namespace recede {

constexpr double kNear = 1e-3;  // a scaled distance over which the matrices hardly change
constexpr double kSafe = 1e-2;  // and one that can do no harm

Sqp::Merit Sqp::merit(const Values& values) const noexcept {
  const auto [soft, hard] = work_.excess_of(values.rows);
  double defects = 0.0;
  for (double defect : values.defects) defects += std::abs(defect);
  return {values.cost + soft, defects + hard};
}

// With `reuse` the last matrices serve again. The gradient is always new, so the solution stays the same.
Stop Sqp::find_step(bool second_order, bool reuse) noexcept {
  Iterate& iterate = work_.iterate;
  Stop stop = reuse ? Stop::Ok : Stop::QpFailed;
  if (second_order) {
    problem_.gradient(work_.values, iterate.multipliers.data(), iterate.costates.data(), work_.gradient);
    problem_.exact = true;
    if (problem_.evaluate_hessian(iterate) == Stop::Ok) stop = work_.qp.load(false);
    used_hessian |= stop == Stop::Ok;
  }
  if (stop == Stop::QpFailed) {
    problem_.exact = false;
    stop = work_.qp.load(false);
  }
  if (stop != Stop::Ok) return stop;
  work_.qp.start(work_.values, iterate, true);
  stop = work_.qp.solve();
  if (stop == Stop::Ok || stop == Stop::Infeasible) work_.qp.expand(work_.step);
  return stop;
}

// The multipliers of the rows are taken whole: they are the next QP's working set.
void Sqp::accept_multipliers(double length) noexcept {
  Iterate& iterate = work_.iterate;
  iterate.multipliers = work_.qp.multipliers();
  for (size_t i = 0; i < iterate.costates.size(); ++i) iterate.costates[i] += length * work_.step.costates[i];
}

// The last step is too small for another evaluation to tell more than the model does.
void Sqp::finish(const Prediction& prediction) noexcept {
  work_.iterate.add(work_.step, 1.0);
  accept_multipliers(1.0);
  work_.clip_inputs();
  work_.values.cost = prediction.cost;
  work_.values.rows = work_.qp.rows();
}

// Unless `strict`, a step need only beat the worst of the last few iterates, which lets good full
// steps through when they raise the defects for a moment.
Stop Sqp::search(const Prediction& prediction, bool strict) noexcept {
  Iterate &iterate = work_.iterate, &trial = work_.trial;
  double needed = work_.qp.relaxation;
  if (needed == 0.0) {
    for (size_t i = 0; i < iterate.costates.size(); ++i)
      needed = std::max(needed, 1.5 * std::abs(iterate.costates[i] + work_.step.costates[i]));
    for (int row = 0; row < problem_.n_rows(); ++row)
      if (problem_.penalty[row] == kInf)
        needed = std::max(needed, 1.5 * std::abs(work_.qp.multipliers()[row]));
    weight_ = std::max({needed, 0.3 * weight_, 1e-8 * work_.qp.curvature});
  } else {
    weight_ = needed;
  }
  const auto value = [&](Merit m) { return m.cost + weight_ * m.infeasibility; };
  const auto [soft, hard] = work_.excess_of(work_.qp.rows());
  const double now = value(history_[0]);
  const double promise = now - value({problem_.exact ? work_.values.cost + 0.5 * prediction.slope +
                                                           0.5 * std::max(0.0, prediction.slope) + soft
                                                     : prediction.cost + soft,
                                      hard});
  const double reference = strict ? now : std::max({now, value(history_[1]), value(history_[2])});
  const double noise =
      1e-13 * std::abs(now) + 1e-15 * weight_ * problem_.n_variables() * std::max(1.0, largest(iterate.z));

  // Below the noise the merit function cannot judge, so the last length that it could judge stays.
  const bool blind = promise <= 10.0 * noise && size < 1e-3;
  Stop stop = Stop::NoProgress;
  for (double length = blind ? length_ : 1.0; length > 1e-9; length *= 0.5) {
    trial.z = iterate.z;
    trial.w = iterate.w;
    trial.add(work_.step, length);
    const bool hopeful = length >= length_;
    stop = problem_.evaluate(trial, work_.trial_values, stage_tol_, hopeful);
    const bool good =
        stop == Stop::Ok && (blind || value(merit(work_.trial_values)) <=
                                          reference - (strict ? 0.25 : 0.01) * length * promise + noise);
    if (good && !hopeful) stop = problem_.evaluate(trial, work_.trial_values, 0.0, true);
    // A new pivot order is chosen for the trial point, so the solve has to go on from there, with no value
    // of the merit function to go by. Only a short step is safe then.
    if ((good && stop == Stop::Ok) || (stop == Stop::BadPivot && (good || length * size <= kSafe))) {
      iterate.z = trial.z;
      iterate.w = trial.w;
      work_.values = work_.trial_values;
      accept_multipliers(length_ = length);
      return stop;
    }
  }
  return stop == Stop::Ok ? Stop::NoProgress : stop;
}

Stop Sqp::solve(double tol, int max_iterations, bool may_use_hessian, double seconds) noexcept {
  const Deadline deadline(seconds);
  stage_tol_ = std::clamp(0.1 * tol, 1e-11, 1e-9);
  iterations = 0;
  rate = size = weight_ = 0.0;
  length_ = 1.0;
  damped = used_hessian = false;
  if (const Stop stop = problem_.evaluate(work_.iterate, work_.values, stage_tol_, true); stop != Stop::Ok)
    return stop;
  std::fill_n(history_, 3, merit(work_.values));
  int slow = 0;
  bool second_order = false;
  double moved = kInf;  // since the matrices were made
  for (;;) {
    const bool reuse = !second_order && moved <= kNear && slow == 0 && !work_.qp.damped;
    Stop outcome = find_step(second_order, reuse);
    if (reuse && (outcome != Stop::Ok || work_.qp.damped)) outcome = find_step(false, false);
    if (outcome != Stop::Ok && outcome != Stop::Infeasible) return outcome;
    const bool infeasible = outcome == Stop::Infeasible;
    const Prediction prediction = problem_.recover(work_.values, work_.step, work_.row_change);
    const double previous = std::exchange(size, work_.step_size());
    if (!std::isfinite(size + prediction.cost)) return Stop::QpFailed;
    moved = (reuse ? moved : 0.0) + size;
    rate = ++iterations > 1 ? size / previous : 0.0;

    // A step along which the cost is flat to round-off says nothing, however long it is.
    const double gaps = largest(work_.values.defects);
    const double change = std::abs(prediction.slope) + std::abs(prediction.cost - work_.values.cost);
    const bool flat = rate > 0.5 && size < 1e-4 && change <= 1e-8 * tol * std::abs(work_.values.cost) &&
                      gaps <= tol && work_.excess_of(work_.values.rows).hard <= tol;
    // A heavily damped step is short whatever the distance to the solution.
    const double damping = std::max(1.0, 1e8 * work_.qp.shift / std::max(work_.qp.curvature, work_.qp.shift));
    if (infeasible) {
      const double after = work_.excess_of(work_.qp.rows()).hard;
      if (size <= 1e-6 || (gaps <= 1e-7 && after >= (1.0 - 1e-7) * history_[0].infeasibility))
        return Stop::Infeasible;
    } else if (size * damping <= tol || flat) {
      if (reuse) problem_.store();  // covariances are worked out from it
      finish(prediction);
      return Stop::Ok;
    }

    slow = !infeasible && (rate > 0.4 || length_ < 1.0) ? slow + 1 : 0;
    second_order = may_use_hessian && !infeasible && (second_order || slow >= 3);
    if (may_use_hessian && slow >= 15 && !infeasible) return Stop::NotContracting;
    Stop stop = iterations >= max_iterations ? Stop::IterationLimit
                : deadline.passed() ? Stop::TimeLimit
                                    : search(prediction, infeasible || (slow >= 2 && !problem_.exact));
    damped = length_ < 1.0;
    if (stop == Stop::IterationLimit || stop == Stop::NoProgress) {
      if (infeasible) return Stop::Infeasible;
      if (slow >= 3) return Stop::NotContracting;
    }
    if (stop != Stop::Ok) return stop;
    std::shift_right(history_, history_ + 3, 1);
    history_[0] = merit(work_.values);
  }
}

}  // namespace recede
