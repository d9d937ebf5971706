#include "barrier.hpp"

#include <utility>

namespace recede {
namespace {

constexpr double kEqualityStiffness = 1e8, kLargestStiffness = 1e12, kMostFirmness = 1e10;
constexpr double kMostYield = 1e-11;       // of a scaled row, in one step
constexpr double kMultiplierDrift = 1e10;  // how far a multiplier may stray from mu / slack

double reach(double value, double change, double fraction) {
  return change < 0.0 ? -fraction * value / change : kInf;
}

}  // namespace

Barrier::Barrier(Problem& problem) : problem_(problem), sides_(2 * problem.n_rows()) {
  now.slack = now.excess = now.residual = Doubles(sides_.size());
}

void Barrier::start(const Doubles& rows, const Doubles& multipliers, bool warm) noexcept {
  n_ = 0;
  const double target = mu * unit;
  for (int row = 0; row < problem_.n_rows(); ++row) {
    const double lower = problem_.lower[row], upper = problem_.upper[row], penalty = problem_.penalty[row];
    const bool equality = penalty == kInf && upper - lower <= 1e-10;
    for (const double sign : {1.0, -1.0}) {
      const double bound = sign > 0.0 ? upper : lower;
      if (!std::isfinite(bound) || (equality && sign < 0.0)) continue;
      Side& side = sides_[n_] = {row, sign, bound, penalty, equality, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0};
      const double gap = sign * (bound - rows[row]), known = warm ? sign * multipliers[row] : 0.0;
      double slack = 0.0, excess = 0.0;
      if (equality) {
        side.multiplier = known;
      } else if (side.soft()) {
        // On the central path: mu / slack + mu / excess = penalty and slack - excess = gap.
        const double width = target / penalty, root = std::hypot(width, gap / 2.0);
        const double small = width + width * width / (root + std::abs(gap) / 2.0);
        slack = small + std::max(gap, 0.0);
        excess = small + std::max(-gap, 0.0);
        if (const double floor = target / std::max(known, std::sqrt(mu) * unit);
            slack < floor && gap > -floor) {
          slack = floor;
          side.multiplier = std::min(target / slack, 0.99 * penalty);
          side.room = penalty - side.multiplier;
          excess = target / side.room;
        } else {
          side.multiplier = target / slack;
          side.room = target / excess;
        }
      } else {
        const double floor = warm ? target / std::max(known, std::sqrt(mu) * unit) : std::max(1e-2, -gap);
        slack = gap > 0.0 && row < problem_.n_bounds()
                    ? gap
                    : std::max(gap, std::min(floor, 0.5 * (upper - lower)));
        side.multiplier = std::max(target / slack, slack < 10.0 * floor ? known : 0.0);
      }
      now.slack[n_] = slack;
      now.excess[n_] = excess;
      now.residual[n_++] = slack - excess - gap;
    }
  }
}

void Barrier::read_multipliers(Doubles& multipliers) const noexcept {
  set_zero(multipliers);
  for (int j = 0; j < n_; ++j) multipliers[sides_[j].row] += sides_[j].sign * sides_[j].multiplier;
}

double Barrier::complementarity(double target) const noexcept {
  double worst = 0.0;
  for (int j = 0; j < n_; ++j) {
    const Side& side = sides_[j];
    if (!side.equality) worst = std::max(worst, std::abs(now.slack[j] * side.multiplier - target * unit));
    if (side.soft()) worst = std::max(worst, std::abs(now.excess[j] * side.room - target * unit));
  }
  return worst / unit;
}

double Barrier::mean_multiplier() const noexcept {
  double sum = 0.0;
  for (int j = 0; j < n_; ++j) sum += std::abs(sides_[j].multiplier);
  return sum / std::max(n_, 1);
}

// How far a row may yield per change of its multiplier. Without it, the rounding errors of a huge
// stiffness would swamp the curvature of the cost. An input's stays on the diagonal and does no harm.
double Barrier::give(const Side& side) const {
  if (side.equality) return 1.0 / (kEqualityStiffness * unit);
  return side.row < problem_.n_inputs ? 0.0 : 1.0 / (kLargestStiffness * unit * side.firmness);
}

// The larger of a side's complementary products.
double Barrier::product(int j) const {
  return std::max(now.slack[j] * sides_[j].multiplier, now.excess[j] * sides_[j].room);
}

// d multiplier = stiffness * (sign * d row + pull)
void Barrier::set_stiffness() noexcept {
  set_zero(problem_.stiffness);
  for (int j = 0; j < n_; ++j) {
    Side& side = sides_[j];
    side.stiffness = 1.0 / (give(side) + (side.equality ? 0.0 : now.slack[j] / side.multiplier) +
                            (side.soft() ? now.excess[j] / side.room : 0.0));
    problem_.stiffness[side.row] += side.stiffness;
  }
}

void Barrier::set_slopes(const Doubles& residuals, Doubles& slopes) noexcept {
  set_zero(slopes);
  for (int j = 0; j < n_; ++j) {
    Side& side = sides_[j];
    side.pull = residuals[j];
    if (!side.equality) side.pull += mu * unit / side.multiplier - now.slack[j];
    if (side.soft()) side.pull -= mu * unit / side.room - now.excess[j];
    slopes[side.row] += side.sign * (side.multiplier + side.stiffness * side.pull);
  }
}

double Barrier::find_step(const Doubles& residuals, const Doubles& row_change) noexcept {
  double longest = 1.0;
  for (int j = 0; j < n_; ++j) {
    Side& side = sides_[j];
    const double change = side.sign * row_change[side.row];
    side.d_multiplier = side.stiffness * (change + side.pull);
    if (side.equality) continue;
    // The smaller of slack and excess follows from complementarity, the larger from the linear equation.
    const double total = give(side) * side.d_multiplier - residuals[j] - change;
    if (!side.soft()) {
      side.d_slack = total;
    } else if (now.excess[j] / side.room < now.slack[j] / side.multiplier) {
      side.d_excess = (mu * unit + now.excess[j] * side.d_multiplier) / side.room - now.excess[j];
      side.d_slack = total + side.d_excess;
    } else {
      side.d_slack = (mu * unit - now.slack[j] * side.d_multiplier) / side.multiplier - now.slack[j];
      side.d_excess = side.d_slack - total;
    }
    longest = std::min({longest, reach(now.slack[j], side.d_slack, boundary_fraction()),
                        reach(now.excess[j], side.d_excess, boundary_fraction())});
  }
  return longest;
}

double Barrier::slope() const noexcept {
  double sum = 0.0;
  for (int j = 0; j < n_; ++j) {
    const Side& side = sides_[j];
    if (!side.equality) sum -= mu * unit * side.d_slack / now.slack[j];
    if (side.soft()) sum += (side.penalty - mu * unit / now.excess[j]) * side.d_excess;
  }
  return sum;
}

void Barrier::move(double length, const Doubles& rows, Primal& to) const noexcept {
  for (int j = 0; j < n_; ++j) {
    const Side& side = sides_[j];
    const double gap = side.sign * (side.bound - rows[side.row]);
    to.excess[j] = now.excess[j] + length * side.d_excess;
    // A slack smaller than the true gap only costs, in both measures.
    to.slack[j] = side.equality ? 0.0 : std::max(now.slack[j] + length * side.d_slack, gap + to.excess[j]);
    to.residual[j] = to.slack[j] - to.excess[j] - gap;
  }
}

double Barrier::accept(const Primal& trial, double length) noexcept {
  double dual = 1.0;
  for (int j = 0; j < n_; ++j) {
    const Side& side = sides_[j];
    if (!side.equality) dual = std::min(dual, reach(side.multiplier, side.d_multiplier, boundary_fraction()));
    if (side.soft()) dual = std::min(dual, reach(side.room, -side.d_multiplier, boundary_fraction()));
  }
  for (int j = 0; j < n_; ++j) {
    Side& side = sides_[j];
    const double before = product(j);
    now.slack[j] = trial.slack[j];
    now.excess[j] = trial.excess[j];
    now.residual[j] = trial.residual[j];
    side.multiplier += (side.equality ? length : dual) * side.d_multiplier;
    if (side.soft()) {
      side.room -= dual * side.d_multiplier;
    } else if (!side.equality) {
      const double central = mu * unit / now.slack[j];
      side.multiplier = std::clamp(side.multiplier, central / kMultiplierDrift, central * kMultiplierDrift);
    }
    // Where the inputs hardly move a row, its give takes the step instead, and the multiplier only creeps.
    const bool creeps = std::min(length, dual) > 0.9 && product(j) > std::max(0.5 * before, 2.0 * mu * unit);
    const bool yields = give(side) * std::abs(side.d_multiplier) > kMostYield;
    if (!side.equality && side.stiffness * give(side) > 0.5 && (creeps || yields))
      side.firmness = std::min(100.0 * side.firmness, kMostFirmness);
  }
  return dual;
}

// One logarithm serves a product of many slacks.
double Barrier::objective(const Primal& at) const noexcept {
  double penalties = 0.0, logarithms = 0.0, product = 1.0;
  for (int j = 0; j < n_; ++j) {
    if (!sides_[j].equality) product *= at.slack[j];
    if (sides_[j].soft()) {
      product *= at.excess[j];
      penalties += sides_[j].penalty * at.excess[j];
    }
    if (product < 1e-150 || product > 1e150) logarithms += std::log(std::exchange(product, 1.0));
  }
  return penalties - mu * unit * (logarithms + std::log(product));
}

double Barrier::infeasibility(const Primal& at) const noexcept {
  double sum = 0.0;
  for (int j = 0; j < n_; ++j) sum += std::abs(at.residual[j]);
  return sum;
}

}  // namespace recede
