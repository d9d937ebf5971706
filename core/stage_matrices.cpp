#include "stage_matrices.hpp"

#include <span>

#include "transpose.hpp"

namespace recede {

StageMatrices::StageMatrices(const Problem& problem)
    : problem_(problem),
      stages_(problem.nodes.size()),
      term_values_(problem.paths.size()),
      row_node_(problem.n_rows()),
      row_index_(problem.n_rows()),
      diagonal_(problem.n_variables()),
      sweep_(problem),
      rows_(problem.n_rows(), 0.0) {
  std::vector<const Flat*> flat_of;
  size_t most_kept = 0;
  for (const Group& group : problem.groups) {
    const Block& block = *group.block;
    flats_.push_back(group.steps == 1 ? Flat::of(block) : nullptr);
    flat_of.insert(flat_of.end(), group.n_paths, flats_.back().get());
    most_kept = std::max(most_kept, group.steps * (block.n_residuals + block.n_limits + block.curved.size()));
  }
  size_t widest = 0, most_swept = 0;
  std::vector<int> node_of(problem.n_variables());
  for (int k = 0; k < count(stages_); ++k) {
    const Node& node = problem.nodes[k];
    Stage& stage = stages_[k];
    std::fill_n(node_of.begin() + node.at, node.nz(), k);
    int n_rows = 0;
    for (int index : node.paths) {
      const Path& path = problem.paths[index];
      for (int row = path.row_at; row < path.row_at + path.steps * path.block->n_limits; ++row) {
        row_node_[row] = k;
        row_index_[row] = n_rows++;
      }
      if (const Flat* const flat = flat_of[index]) {
        const int size = count(flat->squares) + count(flat->curvature) + count(flat->stiffness);
        if (size > 0) stage.terms.push_back({flat, term_values_[index] = arenas_[0].take(padded(size))});
      } else {
        stage.swept.push_back(index);
      }
    }
    stage.limits = Matrix(n_rows, node.nz(), arenas_[1]);
    if (!stage.swept.empty()) stage.hessian = Matrix(node.nz(), node.nz(), arenas_[0]);
    if (k > 0) {
      const int nz = problem.nodes[node.parent].nz();
      const Panels& panels = pattern(flat_of[node.link], node.nx, nz);
      stage.link = {&panels, arenas_[2].take(padded(count(panels.layout())))};
      if (!flat_of[node.link]) most_swept = std::max(most_swept, size_t(padded(nz) / kLanes) * node.nx);
    }
    widest = std::max(widest, size_t(node.nz()));
  }
  for (int row = 0; row < problem.n_bounds(); ++row) row_node_[row] = node_of[problem.bounded[row]];
  directions_.resize(widest, 0.0);
  column_.resize(widest, 0.0);
  next_.resize(most_swept + 1, 0.0);
  kept_.resize(most_kept);
}

// The coefficients are the cells of `flat`, or else the doubles of `next_`.
const Panels& StageMatrices::pattern(const Flat* flat, int nx, int nz) {
  const auto [found, is_new] = patterns_.try_emplace({flat, nx, nz});
  if (!is_new) return found->second;
  Flat::Elements elements = flat ? flat->next : Flat::Elements();
  std::ranges::stable_sort(elements, {}, &Flat::Element::column);
  Program program;
  auto element = elements.begin();
  for (int column = 0; column < nz; ++column) {
    for (; element != elements.end() && element->column == column; ++element)
      program.add(element->cell, element->row);
    for (int row = 0; !flat && row < nx; ++row)
      program.add((column / kLanes * nx + row) * kLanes + column % kLanes, row);
    program.close(column);
  }
  found->second.append(program, Panels::Mode::Between, flat ? flat->zero_cell() : 0);
  return found->second;
}

// Pushes the unit directions of a node through its paths, eight at a time, and back.
void StageMatrices::load_by_sweeps(int k) noexcept {
  Stage& stage = stages_[k];
  const int nz = problem_.nodes[k].nz();
  stage.hessian.clear();
  for (int index : stage.swept) {
    const Path& path = problem_.paths[index];
    for (int first = 0; first < nz; first += kLanes) {
      set_zero(directions_);
      set_zero(column_);
      for (int i = first; i < std::min(first + kLanes, nz); ++i) directions_[i] = unit_lane(i - first);
      Lanes* const next = path.to < 0 ? nullptr : next_.data() + size_t(first / kLanes) * path.block->n_next;
      sweep_.forward(path, directions_.data(), next, rows_.data(), 1, kept_.data());
      for (int row = path.row_at; row < path.row_at + path.steps * path.block->n_limits; ++row)
        lanes_at(stage.limits, row_index_[row], first) = rows_[row];
      if (!sweep_.backward(path, nullptr, kept_.data(), nullptr, column_.data())) continue;
      for (int i = first; i < nz; ++i) lanes_at(stage.hessian, i, first) += column_[i];
    }
    if (path.to < 0) continue;
    const Link& link = stages_[path.to].link;
    const double* const values = &next_[0][0];
    std::ranges::transform(link.pattern->layout(), link.coefficients, [&](uint32_t i) { return values[i]; });
  }
}

void StageMatrices::load_flat(Flat& flat, const Bundle& bundle) noexcept {
  const std::span paths = std::span(problem_.paths).subspan(bundle.first, bundle.lanes);
  flat.expand(bundle.slabs[0]);
  if (exact_) flat.expand_curvature(bundle.slabs[0]);
  if (stiff_) {
    for (const Path& path : paths)
      for (int i = 0; i < path.block->n_limits; ++i)
        flat.limit_weights()[i][path.lane] = problem_.stiffness[path.row_at + i];
    flat.expand_stiffness();
  }
  int at = 0;
  const auto keep = [&](const Flat::Elements& elements, bool needed) {
    if (needed && !elements.empty())
      deal_lanes(
          count(elements), [&](int i) -> const Lanes& { return flat[elements[i].cell]; },
          [&](int lane) { return lane < bundle.lanes ? term_values_[bundle.first + lane] + at : nullptr; });
    at += count(elements);
  };
  keep(flat.squares, true);
  keep(flat.curvature, exact_);
  keep(flat.stiffness, stiff_);

  // The block may have more inputs than a node, so the lanes may differ in their patterns.
  Link links[kLanes];
  for (const Path& path : paths)
    if (path.to >= 0) links[path.lane] = stages_[path.to].link;
  for (const Link& link : links)
    if (const Panels* const pattern = link.pattern) {
      const uint32_t* const cells = pattern->layout().data();
      deal_lanes(
          count(pattern->layout()), [&](int i) -> const Lanes& { return flat[cells[i]]; },
          [&](int lane) {
            return links[lane].pattern == pattern ? std::exchange(links[lane], {}).coefficients : nullptr;
          });
    }
  for (const Path& path : paths)
    for (const Flat::Element element : flat.limits)
      if (element.column < problem_.nodes[path.from].nz())
        stages_[path.from].limits[row_index_[path.row_at] + element.row][element.column] =
            flat[element.cell][path.lane];
}

void StageMatrices::load() noexcept {
  exact_ = problem_.exact;
  stiff_ = problem_.stiff;
  for (int k = 0; k < count(stages_); ++k)
    if (!stages_[k].swept.empty()) {
      if (is_milestone(k, problem_.nodes[k].nz()) && problem_.abandoned()) return;  // and so will `factor`
      load_by_sweeps(k);
    }
  for (int index = 0; index < count(flats_); ++index)
    if (flats_[index])
      for (const Bundle& bundle : problem_.groups[index].bundles) load_flat(*flats_[index], bundle);
  if (!stiff_) return;
  set_zero(diagonal_);
  for (int row = 0; row < problem_.n_bounds(); ++row)
    diagonal_[problem_.bounded[row]] += problem_.stiffness[row];
}

void StageMatrices::add_hessian(int k, Matrix& sum) const noexcept {
  const Node& node = problem_.nodes[k];
  const Stage& stage = stages_[k];
  const int nz = node.nz();
  for (int i = 0; i < nz && !stage.swept.empty(); ++i)
    for (int j = 0; j <= i; j += kVecSize)
      (Vec::load_aligned(sum[i] + j) + Vec::load_aligned(stage.hessian[i] + j)).store_aligned(sum[i] + j);
  for (const Term term : stage.terms) {
    const double* values = term.values;
    const auto add = [&](const Flat::Elements& elements, double factor) {
      for (int i = 0; factor != 0.0 && i < count(elements) && elements[i].row < nz; ++i)
        sum[elements[i].row][elements[i].column] += factor * values[i];
      values += elements.size();
    };
    add(term.flat->squares, 2.0);
    add(term.flat->curvature, exact_);
    add(term.flat->stiffness, stiff_);
  }
  for (int i = 0; stiff_ && i < nz; ++i) sum[i][i] += diagonal_[node.at + i];
}

}  // namespace recede
