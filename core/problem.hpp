// The one problem form: a tree of nodes joined by chains of blocks.
//
//   minimise    sum of residuals^2 + sum of costs + sum of penalty * (excess of a soft row)
//   subject to  x_root = start,  x_child = next(x_parent, u_parent),  G = 0,  lower <= hard rows <= upper
//
// The variables z are (x, u) node by node. The rows are: every input, the bounded states, the limits of
// the blocks. A free or partly free initial state is a root whose inputs generate it; a variable
// shared by all stages is a state that does not change.
#pragma once

#include <deque>
#include <optional>

#include "slab.hpp"

namespace recede {

struct Node {
  int parent, nx, nu;
  int at = 0;                   // of x in z; u follows
  int input_at = 0;             // of u among the rows
  int link = -1;                // the path from the parent
  std::vector<int> paths = {};  // those that start here
  int nz() const { return nx + nu; }
};

// A block applied at one node (to = -1), or several times in a row from a node to its child.
struct Path {
  const Block* block;
  Slab* slabs;  // one for each step
  int lane, from, to, steps;
  int row_at;      // of the first step's limits
  size_t kept_at;  // in a sweep's record
};

// Up to eight paths of one block, which run side by side.
struct Bundle {
  int first, lanes, steps;
  std::vector<Slab> slabs;
};

struct GroupSpec {
  std::shared_ptr<Block> block;
  std::shared_ptr<Elimination> order;
  std::vector<int> from, to;
  int steps;  // the most that a path may take
  int lanes;  // per bundle: 1 gives every path a pivot order of its own
};

struct Group {
  Group(const GroupSpec& spec, int first_path);
  std::shared_ptr<const Block> block;
  Bench bench;
  int first, n_paths, steps;
  std::vector<Bundle> bundles;
  Doubles guess;       // for the w that no state stands in for
  bool swept = false;  // whether anything reads what `Problem::store` keeps of it
};

struct Iterate {
  Doubles z;
  std::vector<Lanes> w;
  Doubles costates;     // shaped like z; the Lagrangian has costate' * (next - x)
  Doubles multipliers;  // of the rows: positive at an upper bound
  void add(const Iterate& step, double length) noexcept;  // to z and w
};

struct Values {
  double cost = 0.0;
  Doubles rows;
  Doubles defects;  // shaped like z: next - x, and start - x at the root
  std::vector<Lanes> equations, defined;
};

// The vectors of the linearised problem once w is eliminated.
struct Affine {
  Doubles gradient, defects, rows;  // rows: their change at a zero step
};

struct Fault {
  int group = -1, path = 0, step = 0;
};

struct Prediction {
  double slope, cost;  // the cost's derivative along a step, and its Gauss-Newton model after it
};

class Problem {
 public:
  Problem(std::vector<Node> nodes, const std::vector<int>& bounded_states,
          const std::vector<GroupSpec>& groups);
  Problem(const Problem&) = delete;
  Iterate new_iterate() const;
  Values new_values() const;
  Affine new_affine() const;

  // With stage_tol > 0 the equations G = 0 are solved first (shooting); with 0, w is taken as it is.
  Stop evaluate(Iterate& iterate, Values& values, double stage_tol, bool derivatives) noexcept;
  void forget_stages() noexcept;
  // Slab::strays for any step of the iterate that was evaluated last.
  bool strays(const Iterate& iterate) const noexcept;

  // One reverse sweep: the gradient in z of cost + costates' * defects + slopes' * rows, with w eliminated.
  void gradient(const Values& values, const double* slopes, const double* costates, Doubles& result) noexcept;
  // Second derivatives of that Lagrangian, at the multipliers of the last call of `gradient`.
  Stop evaluate_hessian(const Iterate& iterate) noexcept;
  // The same gradient for the quadratic model, at the change of w that removes values.equations.
  void reduce(const Values& values, const double* slopes, const double* costates, Affine& result) noexcept;
  // The vectors by which `reduce` changes when the data move along `change` (a table for each group).
  double perturb(const Iterate& iterate, const std::vector<const double*>& change, Values& offsets,
                 Affine& result);
  // Completes step.z with step.w, and gives the linearised change of the rows.
  Prediction recover(const Values& values, Iterate& step, Doubles& row_change) noexcept;
  // What the current Jacobians make of the change z: the next states, and 2 |change of residuals|^2.
  double probe(const Doubles& z, Doubles& next) noexcept;
  // Keeps the current linearisation for sweeps, of the groups that have `swept` set.
  void store() noexcept;

  void set_data(int group, const double* table) noexcept;  // paths x steps x data
  void set_steps(int group, const int* steps);
  Slab& slab(Fault where) { return paths[groups[where.group].first + where.path].slabs[where.step]; }
  int n_variables() const { return nodes.back().at + nodes.back().nz(); }
  int n_rows() const { return count(lower); }
  int n_bounds() const { return count(bounded); }
  // Whether the user has given up on the call that is under way. Long loops then end as if they had failed.
  bool abandoned() const { return watch && watch->passed(); }
  // A row's value within its bounds, and exactly on one if round-off is all that lies between.
  double snapped(int row, double value) const {
    const double near = 1e-12 * std::abs(value) + 1e-14;
    return value >= upper[row] - near ? upper[row] : value <= lower[row] + near ? lower[row] : value;
  }

  std::vector<Node> nodes;
  std::vector<Path> paths;
  std::deque<Group> groups;
  int n_inputs = 0;
  std::vector<int> bounded;  // the variable of each of the first rows
  size_t n_kept = 0;
  Doubles start, lower, upper;
  Doubles penalty;   // infinite for a hard row
  Doubles firmness;  // relative weight of a hard row when it has to give way; infinite if it may not
  Fault fault;
  bool left_far_root = false;     // set by `evaluate`, and never cleared by it
  std::optional<Deadline> watch;  // set by the host around a call that it can abandon
  std::vector<Lanes> faulty_w;

  // The Hessian of the quadratic model: 2 J'J of the residuals, plus these.
  bool exact = false;  // second derivatives
  bool stiff = false;  // stiffness[row] * (gradient of the row)^2
  Doubles stiffness;

 private:
  Stop evaluate(Group& group, Bundle& bundle, Iterate& iterate, Values& values, double stage_tol,
                bool derivatives) noexcept;
  void gather(const Bundle& bundle, const double* z, Lanes* xu) const noexcept;
  // The part of z that belongs to the node where a lane's path ends; null if there is none.
  template <class T>
  T* at_child(const Bundle& bundle, int lane, T* z) const noexcept {
    const int to = lane < bundle.lanes ? paths[bundle.first + lane].to : -1;
    return to >= 0 ? z + nodes[to].at : nullptr;
  }
  static void spread(const Group& group, const Bundle& bundle, int step, const double* table,
                     Lanes* data) noexcept;
  void push(Bundle& bundle, const double* z, const Values* values, bool perturbed,
            double* row_change) noexcept;
  template <class Seed>
  void pull(Bundle& bundle, const double* slopes, const double* costates, double* gradient,
            Seed seed) noexcept;
  void begin_gradient(const double* slopes, const double* costates, Doubles& result) const noexcept;
  void add_model_change(Group& group, Bundle& bundle, int step) noexcept;
  void add_offsets(const Bundle& bundle, Doubles& defects) const noexcept;

  size_t n_w_ = 0, n_defined_ = 0;
  Doubles zeros_;  // as many as any block's next state
};

// How far a value lies outside its bounds.
inline double excess(double value, double lower, double upper) {
  return std::max({0.0, value - upper, lower - value});
}

}  // namespace recede
