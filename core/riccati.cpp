#include "riccati.hpp"

#include "transpose.hpp"

namespace recede {

Riccati::Riccati(const Problem& problem)
    : problem_(problem),
      matrices_(problem),
      stages_(problem.nodes.size()),
      unforced_(problem.n_variables()),
      gradient_(unforced_),
      step_(unforced_),
      wide_gradient_(problem.n_variables(), 0.0),
      wide_step_(wide_gradient_) {
  int widest = 0;
  for (int k = 0; k < count(stages_); ++k) {
    const Node& node = problem.nodes[k];
    Stage& stage = stages_[k];
    stage.value = Matrix(node.nz(), node.nz(), arenas_[0]);
    stage.gain = Matrix(node.nu, node.nx, arenas_[1]);
    stage.inputs = Cholesky(node.nu, arenas_[1]);
    if (k > 0) stages_[node.parent].children.push_back(k);
    widest = std::max(widest, node.nz());
  }
  half_product_ = Matrix(widest, widest);
  product_ = Matrix(widest, widest);
  carried_.resize(widest);
}

Stop Riccati::load(bool) noexcept {
  matrices_.load();
  return Stop::Ok;
}

// M = H + sum over children of [A B]' P [A B],  K = -Muu^-1 Mux,  P = Mxx + Mxu K
bool Riccati::factor(double shift) noexcept {
  curvature_ = 0.0;
  has_unforced_ = false;
  for (int k = count(stages_) - 1; k >= 0; --k) {
    const int nx = problem_.nodes[k].nx, nu = problem_.nodes[k].nu, nz = nx + nu;
    if (is_milestone(k, nz) && problem_.abandoned()) return false;
    Stage& stage = stages_[k];
    Matrix& m = stage.value;
    if (stage.children.empty()) m.clear();
    for (int child : stage.children) {
      const auto [pattern, coefficients] = matrices_.link(child);
      const int n = problem_.nodes[child].nx;
      pattern->multiply(coefficients, stages_[child].value, n, false, false, half_product_);
      transpose(half_product_, nz, n, product_);
      pattern->multiply(coefficients, product_, nz, true, child != stage.children[0], m);
    }
    matrices_.add_hessian(k, m);
    if (nu > 0) {
      stage.curvature = 0.0;
      for (int i = nx; i < nz; ++i) stage.curvature = std::max(stage.curvature, m[i][i]);
      curvature_ = std::max(curvature_, stage.curvature);
      if (!stage.inputs.factor(m[nx] + nx, m.stride, shift)) return false;
      Lanes* const columns = wide_step_.data();
      for (int first = 0; first < nx; first += kLanes) {
        for (int i = 0; i < nu; ++i) columns[i] = 0.0 - lanes_at(m, nx + i, first);
        stage.inputs.solve(columns);
        for (int i = 0; i < nu; ++i) lanes_at(stage.gain, i, first) = columns[i];
      }
      multiply({nx, nx, nu, true}, {m[nx], 1, m.stride}, stage.gain[0], stage.gain.stride, 1.0, m[0], m[0],
               m.stride);
    }
    // P must be symmetric to the last bit, or an unstable plant amplifies the difference.
    mirror(m, nx);
  }
  return true;
}

// In place, from node `last` down: the x part becomes p, the u part Muu^-1 mu.
template <class T>
void Riccati::backward(int last, const double* defects, T* gradient) noexcept {
  for (int k = last; k >= 0; --k) {
    const Node& node = problem_.nodes[k];
    const Stage& stage = stages_[k];
    T* const own = gradient + node.at;
    add_transposed_product(stage.gain, node.nu, node.nx, own + node.nx, own);
    stage.inputs.solve(own + node.nx);
    if (k == 0) break;
    const T* carried = own;
    if constexpr (std::is_same_v<T, double>)
      if (defects) {
        std::copy_n(own, node.nx, carried_.data());
        add_transposed_product(stage.value, node.nx, node.nx, defects + node.at, carried_.data());
        carried = carried_.data();
      }
    const auto [pattern, coefficients] = matrices_.link(k);
    pattern->apply(coefficients, carried, gradient + problem_.nodes[node.parent].at);
  }
}

// From the root's state in `step`. `gradient` (as `backward` left it) and `defects` may be null.
template <class T>
void Riccati::forward(const T* gradient, const double* defects, T* step) noexcept {
  for (int k = 0; k < count(stages_); ++k) {
    const Node& node = problem_.nodes[k];
    const Stage& stage = stages_[k];
    T* const own = step + node.at;
    if (k > 0) {
      for (int i = 0; i < node.nx; ++i) own[i] = defects ? defects[node.at + i] : 0.0;
      const auto [pattern, coefficients] = matrices_.link(k);
      pattern->apply_transposed(coefficients, own, step + problem_.nodes[node.parent].at);
    }
    for (int i = node.nx; i < node.nz(); ++i) own[i] = gradient ? T(0.0) - gradient[node.at + i] : T(0.0);
    add_product(stage.gain, node.nu, node.nx, own, own + node.nx);
  }
}

template <class T, class Sink>
void Riccati::read_rows(const T* step, Sink sink) const noexcept {
  for (int row = 0; row < problem_.n_bounds(); ++row) sink(row, step[problem_.bounded[row]]);
  for (int row = problem_.n_bounds(); row < problem_.n_rows(); ++row) {
    const Node& node = problem_.nodes[matrices_.node_of(row)];
    sink(row, dot(matrices_.slope(row), step + node.at, node.nz()));
  }
}

template <class T>
void Riccati::add_force(int row, T force, T* gradient) const noexcept {
  const Node& node = problem_.nodes[matrices_.node_of(row)];
  if (row < problem_.n_bounds())
    gradient[problem_.bounded[row]] += force;
  else
    add_scaled(matrices_.slope(row), force, node.nz(), gradient + node.at);
}

// Returns the last node that a force acts on, or -1.
int Riccati::add_forces(const double* forces, double* gradient) const noexcept {
  int last = -1;
  for (int row = 0; forces && row < problem_.n_rows(); ++row)
    if (forces[row] != 0.0) {
      add_force(row, forces[row], gradient);
      last = std::max(last, matrices_.node_of(row));
    }
  return last;
}

double Riccati::curvature_at(int row) const noexcept {
  int k = matrices_.node_of(row);
  if (k > 0 && problem_.nodes[k].nu == 0) k = problem_.nodes[k].parent;
  return problem_.nodes[k].nu > 0 ? stages_[k].curvature : curvature_;
}

void Riccati::rows_along(const double* step, double* rows) const noexcept {
  read_rows(step, [rows](int row, double change) { rows[row] = change; });
}

void Riccati::begin(const Affine& affine, double* rows) noexcept {
  affine_ = &affine;
  has_unforced_ = false;
  if (!rows) return;
  expand(nullptr, nullptr, step_.data(), nullptr);
  unforced_ = gradient_;
  has_unforced_ = true;
  read_rows(step_.data(), [rows](int row, double change) { rows[row] += change; });
}

void Riccati::move_start(const double* delta, double* rows) noexcept {
  std::copy_n(delta, problem_.nodes[0].nx, step_.data());
  forward<double>(nullptr, nullptr, step_.data());
  read_rows(step_.data(), [rows](int row, double change) { rows[row] += change; });
}

void Riccati::respond(std::span<const int> rows, double* const* columns) noexcept {
  set_zero(wide_gradient_);
  int last = 0;
  for (int lane = 0; lane < count(rows); ++lane) {
    add_force(rows[lane], 0.0 - unit_lane(lane), wide_gradient_.data());
    last = std::max(last, matrices_.node_of(rows[lane]));
  }
  backward(last, nullptr, wide_gradient_.data());
  std::fill_n(wide_step_.data(), problem_.nodes[0].nx, 0.0);
  forward(wide_gradient_.data(), nullptr, wide_step_.data());
  read_rows(wide_step_.data(), [&](int row, const Lanes& change) {
    for (int lane = 0; lane < count(rows); ++lane) columns[lane][row] = change[lane];
  });
}

void Riccati::expand(const double* delta, const double* forces, double* step, double* costates) noexcept {
  const double* const defects = affine_->defects.data();
  if (has_unforced_) {
    set_zero(gradient_);
    backward(add_forces(forces, gradient_.data()), nullptr, gradient_.data());
    add_scaled(unforced_.data(), 1.0, count(gradient_), gradient_.data());
  } else {
    gradient_ = affine_->gradient;
    add_forces(forces, gradient_.data());
    backward(count(stages_) - 1, defects, gradient_.data());
  }
  for (int i = 0; i < problem_.nodes[0].nx; ++i) step[i] = defects[i] + (delta ? delta[i] : 0.0);
  forward(gradient_.data(), defects, step);
  if (!costates) return;
  for (int k = 0; k < count(stages_); ++k) {  // P dx + p
    const Node& node = problem_.nodes[k];
    std::copy_n(gradient_.data() + node.at, node.nx, costates + node.at);
    add_transposed_product(stages_[k].value, node.nx, node.nx, step + node.at, costates + node.at);
  }
}

}  // namespace recede
