#include "workspace.hpp"

#include "condensed.hpp"
#include "require.hpp"
#include "riccati.hpp"

namespace recede {
namespace {

std::unique_ptr<LinearSolver> make_solver(const Problem& problem, bool condensed, double largest_growth) {
  if (condensed) return std::make_unique<Condensed>(problem, largest_growth);
  return std::make_unique<Riccati>(problem);
}

bool is_map(const std::vector<int>& sources, int size) {
  return count(sources) == size && std::ranges::all_of(sources, [&](int i) { return i >= 0 && i < size; });
}

void permute(const std::vector<int>& sources, Doubles& values, Doubles& scratch) {
  scratch = values;
  for (size_t i = 0; i < sources.size(); ++i) values[i] = scratch[sources[i]];
}

}  // namespace

Workspace::Workspace(std::vector<Node> nodes, const std::vector<int>& bounded_states,
                     const std::vector<GroupSpec>& groups, bool condensed, double largest_growth,
                     int most_active)
    : problem(std::move(nodes), bounded_states, groups),
      solver(make_solver(problem, condensed, largest_growth)),
      qp(problem, *solver, most_active),
      iterate(problem.new_iterate()),
      step(iterate),
      trial(iterate),
      values(problem.new_values()),
      trial_values(values),
      row_change(problem.n_rows()),
      gradient(problem.n_variables()) {
  for (int i = 0; i < count(problem.groups); ++i) problem.groups[i].swept = solver->sweeps(i);
}

void Workspace::set_shift(ShiftMap map) {
  require(is_map(map.variables, problem.n_variables()) && is_map(map.rows, problem.n_rows()) &&
              map.paths.size() == problem.groups.size(),
          "shift: bad map");
  for (int i = 0; i < count(map.paths); ++i)
    require(is_map(map.paths[i], problem.groups[i].n_paths), "shift: bad map");
  shift_ = std::move(map);
}

void Workspace::shift() noexcept {
  permute(shift_.variables, iterate.z, trial.z);
  permute(shift_.variables, iterate.costates, trial.costates);
  permute(shift_.rows, iterate.multipliers, trial.multipliers);
  trial.w = iterate.w;
  for (int index = 0; index < count(shift_.paths); ++index) {
    const Group& group = problem.groups[index];
    for (const Bundle& bundle : group.bundles) {
      const double* sources[kLanes];
      int steps = bundle.steps;
      for (int lane = 0; lane < kLanes; ++lane) {
        const int own = bundle.first - group.first + std::min(lane, bundle.lanes - 1);
        const Path& from = problem.paths[group.first + shift_.paths[index][own]];
        sources[lane] = reinterpret_cast<const double*>(trial.w.data() + from.slabs->w_at) + from.lane;
        while (steps > 0 && !from.slabs[steps - 1].has_guess) --steps;
      }
      Lanes* const target = iterate.w.data() + bundle.slabs[0].w_at;
      for (int k = 0, n = steps * group.block->nw; k < n; ++k)
        for (int lane = 0; lane < kLanes; ++lane) target[k][lane] = sources[lane][size_t(k) * kLanes];
    }
  }
}

void Workspace::read_stages(int index, double* table) const noexcept {
  const Group& group = problem.groups[index];
  for (const Path& path : std::span(problem.paths).subspan(group.first, group.n_paths))
    for (int k = 0; k < group.steps * group.block->nw; ++k)
      *table++ = iterate.w[path.slabs->w_at + k][path.lane];
}

void Workspace::write_stages(int index, const double* table) noexcept {
  Group& group = problem.groups[index];
  const size_t size = size_t(group.steps) * group.block->nw;
  for (Bundle& bundle : group.bundles) {
    for (int lane = 0; lane < kLanes; ++lane) {
      const double* const row =
          table + (bundle.first - group.first + std::min(lane, bundle.lanes - 1)) * size;
      for (size_t k = 0; k < size; ++k) iterate.w[bundle.slabs[0].w_at + k][lane] = row[k];
    }
    for (int step = 0; step < bundle.steps; ++step) bundle.slabs[step].has_guess = true;
  }
}

void Workspace::step_effects(int index, const Tape& tape, double* table) {
  Group& group = problem.groups[index];
  TapeRunner runner(&tape);
  std::fill_n(table, size_t(group.n_paths) * group.steps, 0.0);
  for (const Bundle& bundle : group.bundles)
    for (int step = 0; step < bundle.steps; ++step) {
      const Slab& slab = bundle.slabs[step];
      const Lanes sizes = slab.effect_on_next(group.bench, runner, iterate.w.data() + slab.w_at);
      for (int lane = 0; lane < bundle.lanes; ++lane)
        table[size_t(bundle.first - group.first + lane) * group.steps + step] = sizes[lane];
    }
}

bool Workspace::leave_far_roots() noexcept {
  if (!problem.strays(iterate)) return false;
  trial = iterate;
  problem.left_far_root = false;
  problem.evaluate(trial, trial_values, 1e-9, false);
  if (problem.left_far_root)
    iterate.w = trial.w;
  else
    problem.evaluate(iterate, trial_values, 0.0, true);  // back to the solution's factors
  return problem.left_far_root;
}

void Workspace::clip_inputs() noexcept {
  for (int row = 0; row < problem.n_inputs; ++row) {
    double& input = iterate.z[problem.bounded[row]];
    input = problem.snapped(row, input);
  }
}

double Workspace::step_size() const noexcept {
  double size = 0.0;
  for (size_t i = 0; i < step.z.size(); ++i)
    if (const double reference = std::max(1.0, std::abs(iterate.z[i]));
        std::abs(step.z[i]) > size * reference)
      size = std::abs(step.z[i]) / reference;
  return size + 0.0 * largest(step.z);
}

Workspace::Excess Workspace::excess_of(const Doubles& rows) const noexcept {
  Excess total{0.0, 0.0};
  for (int row = 0; row < problem.n_rows(); ++row) {
    const double size = excess(rows[row], problem.lower[row], problem.upper[row]);
    if (size == 0.0) continue;
    if (problem.penalty[row] < kInf)
      total.soft += problem.penalty[row] * size;
    else
      total.hard += std::min(problem.firmness[row], 1e3) * size;
  }
  return total;
}

}  // namespace recede
