#include "outputs.hpp"

#include <span>

#include "transpose.hpp"

namespace recede {

Outputs::Outputs(const Problem& problem) : problem_(problem) {
  for (int row = problem.n_inputs; row < problem.n_bounds(); ++row) {
    const auto after = std::ranges::upper_bound(problem.nodes, problem.bounded[row], {}, &Node::at);
    outputs_.push_back({int(after - problem.nodes.begin()) - 1, row, 0});
  }
  for (int index = 0; index < count(problem.paths); ++index) {
    const Path& path = problem.paths[index];
    const Block& block = *path.block;
    for (int i = 0; i < path.steps * block.n_limits; ++i) outputs_.push_back({path.from, path.row_at + i, 0});
    for (int i = 0; i < block.n_residuals; ++i) {
      const int row = block.residuals_at() + i - block.w_at();
      const std::span columns(block.column.begin() + block.row_start[row],
                              block.column.begin() + block.row_start[row + 1]);
      const bool direct =
          std::ranges::all_of(columns, [&](int i) { return i >= block.nx && i < block.w_at(); });
      for (int step = 0; step < path.steps; ++step)
        if (direct)
          direct_.push_back({index, step, row});
        else
          outputs_.push_back({path.from, -1, path.kept_at + size_t(step) * block.n_residuals + i});
    }
  }
  std::ranges::stable_sort(outputs_, std::greater<>(), &Output::node);
}

double Outputs::effort(const std::vector<double>& sweep_to) const {
  const double n = problem_.n_inputs;
  double total = count(outputs_) * n * (n / 2 + problem_.nodes[0].nx) / kLanes;
  for (int first = 0; first < count(outputs_); first += Wide::kSize)
    total += packs_for(count(outputs_) - first) * sweep_to[outputs_[first].node + 1];
  return total;
}

void Outputs::allocate() {
  by_inputs_ = Matrix(count(outputs_), problem_.n_inputs);
  by_start_ = Matrix(problem_.nodes[0].nx, count(outputs_), Wide::kSize);
}

template <class T>
double Outputs::sweep(Directions<T>& work, int first) noexcept {
  const std::span batch = std::span(outputs_).subspan(first, std::min(T::kSize, count(outputs_) - first));
  const int top = batch.front().node;
  T* const z = work.z.data();
  for (int k = top, lane = 0; k >= 0; --k) {
    const Node& node = problem_.nodes[k];
    std::fill_n(z + node.at, node.nz(), 0.0);
    const bool seeded = lane < count(batch) && batch[lane].node == k;
    if (seeded)
      for (int index : node.paths) {
        const Path& path = problem_.paths[index];
        std::fill_n(work.kept.data() + path.kept_at, path.steps * path.block->n_residuals, 0.0);
        std::fill_n(work.rows.data() + path.row_at, path.steps * path.block->n_limits, 0.0);
      }
    for (; lane < count(batch) && batch[lane].node == k; ++lane) {
      const int row = batch[lane].row;
      (row < 0                     ? work.kept[batch[lane].seed]
       : row < problem_.n_bounds() ? z[problem_.bounded[row]]
                                   : work.rows[row])[lane] = 1.0;
    }
    for (int index : node.paths) {
      const Path& path = problem_.paths[index];
      work.sweep.backward(path, path.to >= 0 && path.to <= top ? z + problem_.nodes[path.to].at : nullptr,
                          seeded ? work.kept.data() + path.kept_at : nullptr,
                          seeded ? work.rows.data() : nullptr, z + node.at);
    }
  }
  const int reached = problem_.nodes[top].input_at + problem_.nodes[top].nu;  // the later inputs stay zero
  for (int part = 0; part * kLanes < count(batch); ++part)
    deal_lanes(
        reached,
        [&](int i) -> const Lanes& { return reinterpret_cast<const Lanes*>(z + problem_.bounded[i])[part]; },
        [&](int lane) {
          return (lane += part * kLanes) < count(batch) ? by_inputs_[first + lane] : nullptr;
        });
  for (int i = 0; i < problem_.nodes[0].nx; ++i) *reinterpret_cast<T*>(by_start_[i] + first) = z[i];
  return work.growth(problem_.nodes, top, std::min(top, problem_.nodes[0].nx > 0 ? 0 : 1));
}

void Outputs::add_direct(Matrix& hessian) const noexcept {
  for (const auto [index, step, row] : direct_) {
    const Path& path = problem_.paths[index];
    if (step >= path.steps) continue;
    const Block& block = *path.block;
    const Node& node = problem_.nodes[path.from];
    const Lanes* const slopes = path.slabs[step].jacobian();
    const int offset = node.input_at - node.nx;
    for (int j = block.row_start[row]; j < block.row_start[row + 1]; ++j)
      for (int k = block.row_start[row]; k < block.row_start[row + 1]; ++k)
        if (std::max(block.column[j], block.column[k]) < node.nz())  // the block may have more inputs
          hessian[offset + block.column[j]][offset + block.column[k]] +=
              2.0 * slopes[j][path.lane] * slopes[k][path.lane];
  }
}

double Outputs::condense(Directions<Lanes>& narrow, Directions<Wide>& wide, Matrix& hessian, Matrix& jacobian,
                         Matrix* coupling) noexcept {
  const int n = problem_.n_inputs, m = count(outputs_);
  double growth = 0.0;
  for (int first = 0; first < m && !problem_.abandoned(); first += Wide::kSize)
    growth = std::max(growth, packs_for(m - first) == 1 ? sweep(narrow, first) : sweep(wide, first));
  for (int i = 0; i < m; ++i)
    if (outputs_[i].row >= 0) {
      std::copy_n(by_inputs_[i], n, jacobian[outputs_[i].row]);
      std::fill_n(by_inputs_[i], n, 0.0);
    }
  multiply({n, n, m, true}, transposed(by_inputs_), by_inputs_[0], by_inputs_.stride, 2.0, nullptr,
           hessian[0], hessian.stride);
  add_direct(hessian);
  if (coupling)
    multiply({problem_.nodes[0].nx, n, m}, plain(by_start_), by_inputs_[0], by_inputs_.stride, 2.0, nullptr,
             (*coupling)[0], coupling->stride);
  return growth;
}

}  // namespace recede
