// Building a problem, and evaluating its functions.
#include "problem.hpp"

#include <utility>

#include "require.hpp"
#include "transpose.hpp"

namespace recede {

constexpr int kLargeBlock = 256;  // enough work to be worth a look at the clock

Group::Group(const GroupSpec& spec, int first_path)
    : block(spec.block),
      bench(*block),
      first(first_path),
      n_paths(count(spec.from)),
      steps(spec.steps),
      guess(block->nw) {
  require(spec.from.size() == spec.to.size() && spec.lanes >= 1 && spec.lanes <= kLanes && steps >= 1 &&
              (steps == 1 || block->n_next == block->nx),
          "problem: bad group");
  require(spec.order->block == block.get(), "problem: the order belongs to another block");
  for (int i = 0; i < n_paths; i += spec.lanes)
    bundles.push_back({first + i, std::min(spec.lanes, n_paths - i), steps,
                       std::vector<Slab>(steps, Slab(*block, spec.order))});
}

Problem::Problem(std::vector<Node> tree, const std::vector<int>& bounded_states,
                 const std::vector<GroupSpec>& specs)
    : nodes(std::move(tree)) {
  require(!nodes.empty(), "problem: no nodes");
  for (int k = 0, at = 0; k < count(nodes); at += nodes[k++].nz()) {
    Node& node = nodes[k];
    require(node.nx >= 0 && node.nu >= 0 && node.parent < k && (node.parent >= 0) == (k > 0),
            "problem: bad node");
    node.at = at;
    node.input_at = count(bounded);
    for (int i = 0; i < node.nu; ++i) bounded.push_back(at + node.nx + i);
  }
  n_inputs = count(bounded);
  for (int variable : bounded_states) {
    require(variable >= 0 && variable < n_variables(), "problem: bad bound");
    bounded.push_back(variable);
  }
  int rows = count(bounded);
  for (const GroupSpec& spec : specs) {
    Group& group = groups.emplace_back(spec, count(paths));
    const Block& block = *group.block;
    zeros_.resize(std::max(count(zeros_), block.n_next));
    faulty_w.resize(std::max(count(faulty_w), block.nw), 0.0);
    for (Bundle& bundle : group.bundles) {
      for (Slab& slab : bundle.slabs) {
        slab.w_at = std::exchange(n_w_, n_w_ + block.nw);
        slab.defined_at = std::exchange(n_defined_, n_defined_ + block.n_defined());
      }
      for (int lane = 0; lane < bundle.lanes; ++lane) {
        const int from = spec.from[count(paths) - group.first], to = spec.to[count(paths) - group.first];
        require(
            from >= 0 && from < count(nodes) && nodes[from].nx == block.nx && to >= -1 && to < count(nodes),
            "problem: bad path");
        require(to < 0 || (nodes[to].parent == from && nodes[to].nx == block.n_next && nodes[to].link < 0),
                "problem: bad link");
        if (to >= 0) nodes[to].link = count(paths);
        nodes[from].paths.push_back(count(paths));
        paths.push_back({&block, bundle.slabs.data(), lane, from, to, group.steps, rows, n_kept});
        rows += group.steps * block.n_limits;
        n_kept += size_t(group.steps) * (block.n_residuals + block.n_limits + block.curved.size());
      }
    }
  }
  for (const Node& node : nodes) require(node.parent < 0 || node.link >= 0, "problem: a node has no link");
  start.resize(nodes[0].nx);
  lower.assign(rows, -kInf);
  upper = penalty = firmness = Doubles(rows, kInf);
  stiffness.resize(rows);
}

Iterate Problem::new_iterate() const {
  return {Doubles(n_variables()), std::vector<Lanes>(n_w_, 0.0), Doubles(n_variables()), Doubles(n_rows())};
}

Values Problem::new_values() const {
  return {0.0, Doubles(n_rows()), Doubles(n_variables()), std::vector<Lanes>(n_w_, 0.0),
          std::vector<Lanes>(n_defined_, 0.0)};
}

Affine Problem::new_affine() const {
  return {Doubles(n_variables()), Doubles(n_variables()), Doubles(n_rows())};
}

void Iterate::add(const Iterate& step, double length) noexcept {
  for (size_t i = 0; i < z.size(); ++i) z[i] += length * step.z[i];
  for (size_t i = 0; i < w.size(); ++i) w[i] = mul_add(step.w[i], length, w[i]);
}

// Spare lanes repeat the last path, so they fail only if it does.
void Problem::spread(const Group& group, const Bundle& bundle, int step, const double* table,
                     Lanes* data) noexcept {
  const int n = group.block->n_data;
  const auto row = [&](int lane) {
    const size_t path = bundle.first - group.first + std::min(lane, bundle.lanes - 1);
    return table + (path * group.steps + step) * n;
  };
  collect_lanes(n, row, data);
}

void Problem::set_data(int index, const double* table) noexcept {
  Group& group = groups[index];
  for (Bundle& bundle : group.bundles)
    for (int step = 0; step < group.steps; ++step)
      spread(group, bundle, step, table, bundle.slabs[step].data.data());
}

// The data must make the steps past a path's count do nothing: a bundle runs as long as its longest path.
void Problem::set_steps(int index, const int* steps) {
  Group& group = groups[index];
  for (int i = 0; i < group.n_paths; ++i)
    require(steps[i] >= 1 && steps[i] <= group.steps, "problem: bad step count");
  for (Bundle& bundle : group.bundles) {
    const int* const own = steps + bundle.first - group.first;
    bundle.steps = *std::max_element(own, own + bundle.lanes);
    for (int lane = 0; lane < bundle.lanes; ++lane) paths[bundle.first + lane].steps = own[lane];
    for (int step = bundle.steps; step < group.steps; ++step) bundle.slabs[step].has_guess = false;
  }
}

void Problem::forget_stages() noexcept {
  for (Group& group : groups)
    for (Bundle& bundle : group.bundles)
      for (Slab& slab : bundle.slabs) slab.has_guess = slab.factored = false;
}

bool Problem::strays(const Iterate& iterate) const noexcept {
  for (const Group& group : groups)
    for (const Bundle& bundle : group.bundles)
      for (int step = 0; step < bundle.steps; ++step)
        if (const Slab& slab = bundle.slabs[step]; slab.strays(iterate.w.data() + slab.w_at)) return true;
  return false;
}

// A block may have more inputs than its node: the others are zero.
void Problem::gather(const Bundle& bundle, const double* z, Lanes* xu) const noexcept {
  const Block& block = *paths[bundle.first].block;
  const auto node = [&](int lane) -> const Node& {
    return nodes[paths[bundle.first + std::min(lane, bundle.lanes - 1)].from];
  };
  collect_lanes(block.nx, [&](int lane) { return z + node(lane).at; }, xu);
  for (int lane = 0; lane < kLanes; ++lane) {
    const Node& own = node(lane);
    for (int i = block.nx; i < block.w_at(); ++i) xu[i][lane] = i < own.nz() ? z[own.at + i] : 0.0;
  }
}

Stop Problem::evaluate(Iterate& iterate, Values& values, double stage_tol, bool derivatives) noexcept {
  values.cost = 0.0;
  std::ranges::transform(iterate.z, values.defects.begin(), std::negate<>());
  for (const Node& node : nodes) std::fill_n(values.defects.begin() + node.at + node.nx, node.nu, 0.0);
  for (int i = 0; i < nodes[0].nx; ++i) values.defects[i] += start[i];
  for (int row = 0; row < n_bounds(); ++row) values.rows[row] = iterate.z[bounded[row]];
  for (int index = 0; index < count(groups); ++index)
    for (Bundle& bundle : groups[index].bundles)
      if (const Stop stop = evaluate(groups[index], bundle, iterate, values, stage_tol, derivatives);
          stop != Stop::Ok) {
        fault.group = index;
        return stop;
      }
  return Stop::Ok;
}

Stop Problem::evaluate(Group& group, Bundle& bundle, Iterate& iterate, Values& values, double stage_tol,
                       bool derivatives) noexcept {
  const Block& block = *group.block;
  if (block.n_local() > kLargeBlock && abandoned()) return Stop::TimeLimit;
  const Lanes* next = nullptr;
  Lanes cost = 0.0;
  for (int step = 0; step < bundle.steps; ++step) {
    Slab& slab = bundle.slabs[step];
    const Point point{iterate.w.data() + slab.w_at, values.equations.data() + slab.w_at,
                      values.defined.data() + slab.defined_at};
    if (step == 0) {
      gather(bundle, iterate.z.data(), slab.xu.data());
    } else {
      slab.xu = bundle.slabs[0].xu;
      std::copy_n(next, block.nx, slab.xu.begin());
    }
    const auto guess = [&] {
      for (int i = 0; i < block.nw; ++i)
        point.w[i] = block.guess_state[i] >= 0 ? slab.xu[block.guess_state[i]]
                     : step > 0                ? point.w[i - block.nw]
                                               : Lanes(group.guess[i]);
      slab.factored = false;
    };
    const bool warm = std::exchange(slab.has_guess, true);
    if (!warm) guess();
    Stop stop = Stop::Ok;
    if (stage_tol > 0.0 && block.nw > 0) {
      stop = slab.converge(group.bench, point, stage_tol);
      if (warm && (stop == Stop::NonFinite || stop == Stop::StagesDiverged)) {
        guess();
        stop = slab.converge(group.bench, point, stage_tol);
      } else if (warm && stop == Stop::Ok && slab.strays(point.w)) {
        Lanes* const root = group.bench.root.data();
        std::copy_n(point.w, block.nw, root);
        guess();
        left_far_root |= slab.leave_far_roots(group.bench, point, root, stage_tol);
      }
    }
    if (stop == Stop::Ok)
      stop = derivatives ? slab.linearize(group.bench, point) : slab.evaluate(group.bench, point);
    if (stop != Stop::Ok) {
      fault.path = bundle.first - group.first + std::min(slab.faulty, bundle.lanes - 1);
      fault.step = step;
      std::copy_n(point.w, block.nw, faulty_w.begin());
      return stop;
    }
    next = point.defined + block.n_helpers;
    const Lanes* output = next + block.n_next;
    for (int i = 0; i < block.n_residuals; ++i, ++output) cost = mul_add(*output, *output, cost);
    for (int i = 0; i < block.n_costs; ++i) cost += *output++;
    for (int lane = 0; lane < bundle.lanes; ++lane) {
      double* const rows = values.rows.data() + paths[bundle.first + lane].row_at + step * block.n_limits;
      for (int i = 0; i < block.n_limits; ++i) rows[i] = output[i][lane];
    }
  }
  for (int lane = 0; lane < bundle.lanes; ++lane) values.cost += cost[lane];
  deal_lanes<true>(block.n_next, in_order(next),
                   [&](int lane) { return at_child(bundle, lane, values.defects.data()); });
  return Stop::Ok;
}

Stop Problem::evaluate_hessian(const Iterate& iterate) noexcept {
  for (int index = 0; index < count(groups); ++index) {
    Group& group = groups[index];
    if (!group.block->hessian) continue;
    for (Bundle& bundle : group.bundles)
      for (int step = 0; step < bundle.steps; ++step) {
        if (group.block->n_local() > kLargeBlock && abandoned()) return Stop::TimeLimit;
        Slab& slab = bundle.slabs[step];
        slab.keep_multipliers();
        if (slab.evaluate_hessian(group.bench, iterate.w.data() + slab.w_at) == Stop::Ok) continue;
        fault = {index, bundle.first - group.first + std::min(slab.faulty, bundle.lanes - 1), step};
        std::copy_n(iterate.w.begin() + slab.w_at, group.block->nw, faulty_w.begin());
        return Stop::NonFinite;
      }
  }
  return Stop::Ok;
}

void Problem::store() noexcept {
  for (Group& group : groups)
    for (Bundle& bundle : group.bundles)
      for (int step = 0; group.swept && step < bundle.steps; ++step)
        bundle.slabs[step].store(bundle.lanes, exact);
}

}  // namespace recede
