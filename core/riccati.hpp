// The Riccati recursion on a tree of dense stages: linear in the horizon, cubic in the states.
#pragma once

#include "linear_solver.hpp"
#include "stage_matrices.hpp"

namespace recede {

class Riccati final : public LinearSolver {
 public:
  explicit Riccati(const Problem& problem);
  bool sweeps(int group) const noexcept override { return matrices_.sweeps(group); }
  Stop load(bool sensitive) noexcept override;
  bool factor(double shift) noexcept override;
  double curvature() const noexcept override { return curvature_; }
  void begin(const Affine& affine, double* rows) noexcept override;
  void move_start(const double* delta, double* rows) noexcept override;
  void respond(std::span<const int> rows, double* const* columns) noexcept override;
  void expand(const double* delta, const double* forces, double* step, double* costates) noexcept override;
  // The largest curvature of an input next to a row, by the last `factor`.
  double curvature_at(int row) const noexcept;
  // rows = C step
  void rows_along(const double* step, double* rows) const noexcept;

 private:
  struct Stage {
    Matrix value;  // the Hessian of the cost to go: P in its x block
    Matrix gain;   // K
    Cholesky inputs;
    double curvature = 0.0;
    std::vector<int> children;
  };

  template <class T>
  void backward(int last, const double* defects, T* gradient) noexcept;
  template <class T>
  void forward(const T* gradient, const double* defects, T* step) noexcept;
  template <class T, class Sink>
  void read_rows(const T* step, Sink sink) const noexcept;
  template <class T>
  void add_force(int row, T force, T* gradient) const noexcept;
  int add_forces(const double* forces, double* gradient) const noexcept;

  const Problem& problem_;
  const Affine* affine_ = nullptr;
  StageMatrices matrices_;
  Arena arenas_[2];  // for the values and for the gains, since not every pass reads both
  std::vector<Stage> stages_;
  double curvature_ = 0.0;
  Matrix half_product_, product_;
  bool has_unforced_ = false;
  Doubles unforced_;  // what `backward` makes of the vectors of `begin`
  Doubles gradient_, step_, carried_;
  std::vector<Lanes> wide_gradient_, wide_step_;
};

}  // namespace recede
