#include "condensed.hpp"

namespace recede {

Condensed::Condensed(const Problem& problem, double largest_growth)
    : problem_(problem),
      n_(problem.n_inputs),
      n_other_(problem.n_rows() - n_),
      largest_growth_(largest_growth),
      wide_(problem),
      narrow_(problem),
      single_(problem),
      outputs_(problem),
      hessian_(n_, n_, Wide::kSize),
      coupling_(problem.nodes[0].nx, n_, Wide::kSize),
      jacobian_(problem.n_rows(), n_, Wide::kSize),
      cholesky_(n_),
      gradient_(n_),
      inputs_(n_),
      free_rows_(problem.n_rows()),
      response_(problem.n_rows(), 0.0) {
  std::vector<double> sweep_to = {0.0};
  for (const Node& node : problem.nodes) {
    sweep_to.push_back(sweep_to.back());
    for (int index : node.paths)
      sweep_to.back() += problem.paths[index].steps * problem.paths[index].slabs->sweep_length();
  }
  for (const bool sensitive : {false, true}) {
    double effort = 0.0;
    for (int column = 0; column < n_; column += Wide::kSize)
      effort += packs_for(n_ - column) *
                (2 * sweep_to.back() - (sensitive ? 1 : 2) * sweep_to[node_of_input(column)]);
    by_outputs_[sensitive] = outputs_.effort(sweep_to) < effort;
  }
  if (by_outputs_[true]) outputs_.allocate();
}

int Condensed::node_of_input(int input) const noexcept {
  const auto& nodes = problem_.nodes;
  return int(std::ranges::upper_bound(nodes, input, {}, &Node::input_at) - nodes.begin()) - 1;
}

// Fills in the states of work.z from node `first` on. Whatever comes before that node must be zero.
template <class T>
void Condensed::forward(Directions<T>& work, int first, const double* defects, T* rows, size_t stride,
                        bool keep) noexcept {
  T* const z = work.z.data();
  for (int k = first; k < count(problem_.nodes); ++k) {
    const Node& node = problem_.nodes[k];
    if (defects)
      for (int i = node.at; i < node.at + node.nx; ++i) z[i] += defects[i];
    for (int index : node.paths) {
      const Path& path = problem_.paths[index];
      if (path.to < 0 && !keep && !(rows && path.block->n_limits)) continue;
      work.sweep.forward(path, z + node.at, path.to < 0 ? nullptr : z + problem_.nodes[path.to].at, rows,
                         stride, keep ? work.kept.data() + path.kept_at : nullptr);
    }
  }
  if (rows)
    for (int row = n_; row < problem_.n_bounds(); ++row) rows[row * stride] = z[problem_.bounded[row]];
}

// After `forward` from node `first`: turns work.z into the gradient of the model, down to node `end`.
template <class T>
void Condensed::backward(Directions<T>& work, int first, int end, const T* gradient,
                         const T* forces) noexcept {
  T* const z = work.z.data();
  T* const bounds = work.rows.data();
  if (problem_.stiff)
    for (int row = 0; row < problem_.n_bounds(); ++row)
      bounds[row] = z[problem_.bounded[row]] * problem_.stiffness[row];
  if (gradient)
    std::copy_n(gradient, work.z.size(), z);
  else
    std::fill(work.z.begin() + problem_.nodes[first].at, work.z.end(), 0.0);
  if (problem_.stiff)
    for (int row = 0; row < problem_.n_bounds(); ++row) z[problem_.bounded[row]] += bounds[row];
  if (forces)
    for (int row = 0; row < problem_.n_bounds(); ++row) z[problem_.bounded[row]] += forces[row];
  for (int k = count(problem_.nodes) - 1; k >= end; --k)
    for (int index : problem_.nodes[k].paths) {
      const Path& path = problem_.paths[index];
      work.sweep.backward(path, path.to < 0 ? nullptr : z + problem_.nodes[path.to].at,
                          k >= first ? work.kept.data() + path.kept_at : nullptr, forces,
                          z + problem_.nodes[k].at);
    }
}

// The columns of the next inputs. Returns by how much the plant amplifies them.
template <class T>
double Condensed::load_columns(Directions<T>& work, int column, bool sensitive) noexcept {
  const auto pack_at = [column](double* row) { return reinterpret_cast<T*>(row + column); };
  const int first = node_of_input(column), last = count(problem_.nodes) - 1;
  set_zero(work.z);
  for (int i = column; i < std::min(n_, column + T::kSize); ++i)
    work.z[problem_.bounded[i]][i - column] = 1.0;
  forward(work, first, nullptr, n_other_ ? pack_at(jacobian_[0]) : nullptr, jacobian_.stride / T::kSize,
          true);
  const double growth = column == 0 ? work.growth(problem_.nodes, std::min(first + 1, last), last) : 0.0;
  backward<T>(work, first, sensitive ? 0 : first, nullptr, nullptr);
  for (int i = column; i < n_; ++i) *pack_at(hessian_[i]) = work.z[problem_.bounded[i]];
  for (int i = 0; sensitive && i < problem_.nodes[0].nx; ++i) *pack_at(coupling_[i]) = work.z[i];
  return growth;
}

Stop Condensed::load(bool sensitive) noexcept {
  double growth = 0.0;
  if (by_outputs_[sensitive] && !problem_.exact && !problem_.stiff)
    growth = outputs_.condense(narrow_, wide_, hessian_, jacobian_, sensitive ? &coupling_ : nullptr);
  else
    for (int column = 0; column < n_ && !(growth > largest_growth_); column += Wide::kSize) {
      if (problem_.abandoned()) return Stop::TimeLimit;
      growth = packs_for(n_ - column) == 1 ? load_columns(narrow_, column, sensitive)
                                           : load_columns(wide_, column, sensitive);
    }
  return growth > largest_growth_ ? Stop::IllConditioned : Stop::Ok;
}

bool Condensed::factor(double shift) noexcept {
  return cholesky_.factor(hessian_[0], hessian_.stride, shift, problem_.watch ? &*problem_.watch : nullptr);
}

double Condensed::curvature() const noexcept {
  double peak = 0.0;
  for (int i = 0; i < n_; ++i) peak = std::max(peak, hessian_[i][i]);
  return peak;
}

void Condensed::simulate(const double* defects, const double* delta, const double* inputs, double* rows,
                         bool keep) noexcept {
  set_zero(single_.z);
  if (delta) std::copy_n(delta, problem_.nodes[0].nx, single_.z.data());
  if (inputs)
    for (int i = 0; i < n_; ++i) single_.z[problem_.bounded[i]] = inputs[i];
  forward(single_, 0, defects, rows, 1, keep);
}

// rows += free_rows_ + C inputs
void Condensed::add_rows(const double* inputs, double* rows) const noexcept {
  for (int i = 0; i < n_; ++i) rows[i] += inputs[i];
  for (int row = n_; row < problem_.n_rows(); ++row)
    rows[row] += free_rows_[row] + dot(jacobian_[row], inputs, n_);
}

void Condensed::begin(const Affine& affine, double* rows) noexcept {
  affine_ = &affine;
  simulate(affine.defects.data(), nullptr, nullptr, free_rows_.data(), true);
  backward<double>(single_, 0, 0, affine.gradient.data(), nullptr);
  for (int i = 0; i < n_; ++i) inputs_[i] = gradient_[i] = -single_.z[problem_.bounded[i]];
  if (!rows) return;
  cholesky_.solve(inputs_.data());
  add_rows(inputs_.data(), rows);
}

// inputs_ -= coupling' delta
void Condensed::subtract_coupling(const double* delta) noexcept {
  for (double& input : inputs_) input = -input;
  add_transposed_product(coupling_, problem_.nodes[0].nx, n_, delta, inputs_.data());
  for (double& input : inputs_) input = -input;
}

void Condensed::move_start(const double* delta, double* rows) noexcept {
  set_zero(inputs_);
  subtract_coupling(delta);
  cholesky_.solve(inputs_.data());
  if (n_other_) simulate(nullptr, delta, nullptr, free_rows_.data(), false);
  add_rows(inputs_.data(), rows);
}

void Condensed::respond(std::span<const int> rows, double* const* columns) noexcept {
  Lanes* const response = response_.data();
  set_zero(response_);
  for (int lane = 0; lane < count(rows); ++lane) {
    if (rows[lane] < n_)
      response[rows[lane]][lane] = 1.0;
    else
      for (int i = 0; i < n_; ++i) response[i][lane] = jacobian_[rows[lane]][i];
  }
  cholesky_.solve(response);
  add_product(Factor{jacobian_[n_], jacobian_.stride, 1}, n_other_, n_, response, response + n_);
  for (int lane = 0; lane < count(rows); ++lane)
    for (int row = 0; row < problem_.n_rows(); ++row) columns[lane][row] = response[row][lane];
}

void Condensed::expand(const double* delta, const double* forces, double* step, double* costates) noexcept {
  inputs_ = gradient_;
  if (delta) subtract_coupling(delta);
  if (forces) {
    add_scaled(forces, -1.0, n_, inputs_.data());
    for (int row = n_; row < problem_.n_rows(); ++row)
      if (forces[row] != 0.0) add_scaled(jacobian_[row], -forces[row], n_, inputs_.data());
  }
  cholesky_.solve(inputs_.data());
  simulate(affine_->defects.data(), delta, inputs_.data(), nullptr, costates != nullptr);
  std::copy(single_.z.begin(), single_.z.end(), step);
  if (!costates) return;
  backward(single_, 0, 0, affine_->gradient.data(), forces);
  for (const Node& node : problem_.nodes)
    std::copy_n(single_.z.data() + node.at, node.nx, costates + node.at);
}

}  // namespace recede
