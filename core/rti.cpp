#include "rti.hpp"

namespace recede {

Rti::Rti(Workspace& workspace)
    : inputs(workspace.problem.nodes[0].nu),
      work_(workspace),
      problem_(workspace.problem),
      delta_(problem_.start),
      assumed_(problem_.start),
      reached_(problem_.n_variables()) {}

double Rti::input_change(int n) const noexcept {
  double size = 0.0;
  for (int row = 0; row < n; ++row)
    size = std::max(size, std::abs(work_.qp.rows()[row] - work_.values.rows[row]));
  return size;
}

Stop Rti::prepare(Matrices matrices) noexcept {
  const Stop stop = linearize();
  return stop == Stop::Ok ? condense(matrices) : stop;
}

Stop Rti::linearize() noexcept { return problem_.evaluate(work_.iterate, work_.values, stage_tol, true); }

// To first order, an error e in the predicted states changes step' H step by 2 (change of costates)' e.
// As steps are repeated they turn towards the direction that contracts worst, so that is the one tested.
double Rti::mismatch() noexcept {
  if (!(curvature_ > 0.0)) return 0.0;
  Doubles& predicted = work_.gradient;
  double error = std::abs(problem_.probe(work_.step.z, predicted) - curvature_);
  for (const Node& node : std::span(problem_.nodes).subspan(1)) {
    double sum = 0.0;
    for (int i = node.at; i < node.at + node.nx; ++i)
      sum += work_.step.costates[i] * (predicted[i] - reached_[i]);
    error += 2.0 * std::abs(sum);
  }
  return error / curvature_;
}

Stop Rti::condense(Matrices matrices) noexcept {
  Iterate& iterate = work_.iterate;
  Stop stop = Stop::Ok;
  std::copy_n(iterate.z.begin(), assumed_.size(), assumed_.begin());
  std::fill_n(work_.values.defects.begin(), assumed_.size(), 0.0);
  if (matrices == Matrices::Exact) {
    problem_.gradient(work_.values, iterate.multipliers.data(), iterate.costates.data(), work_.gradient);
    problem_.exact = true;
    stop = problem_.evaluate_hessian(iterate);
    if (stop == Stop::Ok) stop = work_.qp.load_convexified(iterate);
  } else if (matrices == Matrices::GaussNewton) {
    problem_.exact = false;
    stop = work_.qp.load(true);
  }
  if (stop != Stop::Ok) return stop;
  work_.qp.start(work_.values, iterate, with_costates);
  // Whether this QP has a solution matters little: the one for the true state may still have one.
  leftover = work_.qp.try_solve() == Stop::Ok ? input_change((problem_.n_inputs + 1) / 2) : kInf;
  return Stop::Ok;
}

Stop Rti::feedback(bool hold) noexcept {
  for (size_t i = 0; i < delta_.size(); ++i) delta_[i] = problem_.start[i] - assumed_[i];
  assumed_ = problem_.start;
  work_.qp.move_start(delta_.data());
  Stop stop = Stop::Ok;
  if (hold && leftover < kInf)
    stop = work_.qp.solve_as_equalities();
  else
    stop = work_.qp.solve();
  if (stop == Stop::Ok && !std::isfinite(largest(work_.qp.rows()))) stop = Stop::QpFailed;
  shortfall = stop == Stop::Ok ? work_.qp.shortfall() : 0.0;
  last_step = input_change(problem_.n_inputs);
  for (int row = 0; row < count(inputs); ++row) inputs[row] = problem_.snapped(row, work_.qp.rows()[row]);
  return stop;
}

Stop Rti::finish() noexcept {
  Iterate &iterate = work_.iterate, &step = work_.step;
  work_.qp.expand(step);
  const Prediction prediction = problem_.recover(work_.values, step, work_.row_change);
  longest = largest(step.z);
  if (!std::isfinite(longest + prediction.cost)) return Stop::QpFailed;
  iterate.add(step, 1.0);
  iterate.multipliers = work_.qp.multipliers();
  if (with_costates) {
    for (size_t i = 0; i < step.costates.size(); ++i) iterate.costates[i] += step.costates[i];
    for (size_t i = 0; i < step.z.size(); ++i) reached_[i] = step.z[i] - work_.qp.affine().defects[i];
    curvature_ = work_.qp.curvature_along(step);
  }
  // The plan holds the very numbers that feedback handed out.
  std::copy(assumed_.begin(), assumed_.end(), iterate.z.begin());
  for (int row = 0; row < problem_.n_inputs; ++row) iterate.z[problem_.bounded[row]] = work_.qp.rows()[row];
  work_.clip_inputs();
  work_.values.cost = prediction.cost;
  work_.values.rows = work_.qp.rows();
  return Stop::Ok;
}

double Rti::differentiate(const double* start, const std::vector<const double*>& data, double* step) {
  Affine affine = problem_.new_affine();
  double cost = problem_.perturb(work_.iterate, data, work_.trial_values, affine);
  for (size_t i = 0; i < assumed_.size(); ++i)
    cost += work_.iterate.costates[i] * (affine.defects[i] = start[i]);
  work_.qp.solve_held(affine, step);
  return cost;
}

}  // namespace recede
