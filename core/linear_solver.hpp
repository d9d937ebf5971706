// The equality-constrained quadratic model of a problem, factorised once and solved many times:
//
//   minimise 1/2 dz' H dz + (gradient + C' forces)' dz   subject to   dx_child = [A B] dz_parent + defect
//
// C is the Jacobian of the rows. H, A, B and C are those that Problem::store kept.
#pragma once

#include <span>

#include "problem.hpp"

namespace recede {

class LinearSolver {
 public:
  virtual ~LinearSolver() = default;

  // Whether it reads that group through sweeps.
  virtual bool sweeps(int group) const noexcept = 0;
  // Takes the matrices. `move_start` may be called only after a load with `sensitive`.
  virtual Stop load(bool sensitive) noexcept = 0;
  // Factorises with `shift` added to the inputs' curvature. False unless the reduced Hessian is positive
  // definite.
  virtual bool factor(double shift) noexcept = 0;
  // The largest curvature of an input met by the last `factor`.
  virtual double curvature() const noexcept = 0;

  // Takes the vectors, which must outlive their use, and adds C dz at zero forces to `rows` (may be null).
  virtual void begin(const Affine& affine, double* rows) noexcept = 0;
  // Adds the change of C dz when the root's defect grows by `delta`.
  virtual void move_start(const double* delta, double* rows) noexcept = 0;
  // How far every row falls under a unit force on each of up to eight rows: columns of C H^-1 C'.
  virtual void respond(std::span<const int> rows, double* const* columns) noexcept = 0;
  // The step and the change of the costates. `delta`, `forces` and `costates` may be null.
  virtual void expand(const double* delta, const double* forces, double* step, double* costates) noexcept = 0;
};

}  // namespace recede
