// The slacks and multipliers that an interior-point method gives the bounds of the rows.
//
// Each finite bound is a side:  sign * (row - bound) + slack - excess = 0,  slack > 0.  Its multiplier
// is positive. Only a soft row has an excess (> 0), whose own multiplier is room = penalty - multiplier.
// A hard row with equal bounds is an equality, regularised so that it too becomes a stiffness.
#pragma once

#include "problem.hpp"

namespace recede {

class Barrier {
 public:
  struct Primal {
    Doubles slack, excess, residual;
  };

  explicit Barrier(Problem& problem);
  // `unit` is the size of a typical multiplier; `mu` is relative to it.
  void start(const Doubles& rows, const Doubles& multipliers, bool warm) noexcept;
  void read_multipliers(Doubles& multipliers) const noexcept;
  // The largest |product - target * unit| / unit over all complementary pairs.
  double complementarity(double target) const noexcept;
  double mean_multiplier() const noexcept;

  // Eliminates the sides from the Newton system: a stiffness and a slope for each row.
  void set_stiffness() noexcept;
  void set_slopes(const Doubles& residuals, Doubles& slopes) noexcept;
  // Recovers their step from that of the rows. Returns the longest primal step that keeps them positive.
  double find_step(const Doubles& residuals, const Doubles& row_change) noexcept;
  // The derivative of `objective` along that step.
  double slope() const noexcept;
  void move(double length, const Doubles& rows, Primal& to) const noexcept;
  // Returns the length of the step in the multipliers.
  double accept(const Primal& trial, double length) noexcept;

  double objective(const Primal& at) const noexcept;  // penalties and logarithms
  double infeasibility(const Primal& at) const noexcept;
  double worst_residual() const noexcept { return largest(now.residual.data(), n_); }

  double mu = 0.1, unit = 1.0;
  Primal now;

 private:
  struct Side {
    int row;
    double sign, bound, penalty;
    bool equality;
    double multiplier, room, stiffness, pull;
    double d_slack, d_excess, d_multiplier;
    double firmness = 1.0;  // divides its give
    bool soft() const { return penalty < kInf; }
  };
  double give(const Side& side) const;
  double product(int j) const;
  double boundary_fraction() const { return std::max(0.99, 1.0 - mu); }

  Problem& problem_;
  std::vector<Side> sides_;
  int n_ = 0;
};

}  // namespace recede
