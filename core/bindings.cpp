// The Python module. It only converts arguments and checks their sizes.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/array.h>
#include <nanobind/stl/shared_ptr.h>
#include <nanobind/stl/tuple.h>
#include <nanobind/stl/vector.h>

#include "interior_point.hpp"
#include "kalman.hpp"
#include "require.hpp"
#include "rti.hpp"
#include "sqp.hpp"

namespace recede {
void bind_enclosure(nanobind::module_& m);
}

namespace nb = nanobind;
using namespace recede;

namespace {

using Ints = std::vector<int>;
using Table = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
using View = nb::ndarray<nb::numpy, double, nb::ndim<1>>;
using NoGil = nb::call_guard<nb::gil_scoped_release>;
using GroupTuple = std::tuple<std::shared_ptr<Block>, std::shared_ptr<Elimination>, Ints, Ints, int, int>;

View view(const Doubles& values) { return View(const_cast<double*>(values.data()), {values.size()}); }

template <class Fill>
View fresh(size_t size, Fill fill) {
  double* const values = new double[size + 1];
  const nb::capsule owner(values, [](void* p) noexcept { delete[] static_cast<double*>(p); });
  fill(values);
  return View(values, {size}, owner);
}

View lane_of(const Lanes* packs, size_t size, int lane) {
  return fresh(size, [&](double* to) {
    for (size_t i = 0; i < size; ++i) to[i] = packs[i][lane];
  });
}

Group& group_of(Workspace& work, int index) {
  require(index >= 0 && index < count(work.problem.groups), "no such group");
  return work.problem.groups[index];
}

// So that no sum of sizes overflows an int.
template <class Sizes>
void check_sizes(const Sizes& sizes) {
  require(std::ranges::all_of(sizes, [](int size) { return size >= 0 && size < 1 << 24; }),
          "a size is out of range");
}

Slab& faulty_slab(Workspace& work) {
  require(group_of(work, work.problem.fault.group).n_paths > 0, "no such fault");
  return work.problem.slab(work.problem.fault);
}

const double* checked(const Table& table, const Group& group, int width) {
  require(table.size() == size_t(group.n_paths) * group.steps * width, "a table has the wrong size");
  return aligned_data(table);
}

void bind_tape(nb::module_& m) {
  nb::dict ops;
#define RECEDE_NAME(name) ops[#name] = static_cast<int>(Op::name);
  RECEDE_OPS(RECEDE_NAME)
  m.attr("OPS") = ops;
  nb::class_<Tape>(m, "Tape")
      .def("__init__",
           [](Tape* self, nb::ndarray<const int, nb::shape<-1, 4>, nb::c_contig> code,
              const std::vector<double>& constants, Ints arguments, Ints results) {
             check_sizes(arguments);
             check_sizes(results);
             const Recorded* const first = reinterpret_cast<const Recorded*>(aligned_data(code));
             new (self) Tape({first, first + code.shape(0)}, constants, arguments, results);
           })
      .def("__len__", &Tape::size)
      .def("__call__", [](const Tape& tape, const std::vector<Table>& arguments) {  // each: size x 8
        require(arguments.size() == tape.argument_sizes.size(), "wrong number of arguments");
        std::vector<std::vector<Lanes>> storage;
        std::vector<Lanes*> ports;
        for (const Ints* sizes : {&tape.argument_sizes, &tape.result_sizes})
          for (int size : *sizes) ports.push_back(storage.emplace_back(size + 1, 0.0).data());
        for (size_t i = 0; i < arguments.size(); ++i) {
          require(arguments[i].size() == size_t(tape.argument_sizes[i]) * kLanes,
                  "an argument has the wrong size");
          std::copy_n(aligned_data(arguments[i]), arguments[i].size(), &(*ports[i])[0]);
        }
        tape.run(tape.workspace().data(), ports.data(), ports.data() + arguments.size());
        nb::list results;
        for (size_t i = 0; i < tape.result_sizes.size(); ++i) {
          const size_t size = size_t(tape.result_sizes[i]) * kLanes;
          results.append(
              fresh(size, [&](double* to) { std::copy_n(&(*ports[arguments.size() + i])[0], size, to); }));
        }
        return results;
      });
}

void bind_block(nb::module_& m) {
  nb::class_<Block>(m, "Block")
      .def("__init__",
           [](Block* self, std::array<int, 9> n, std::shared_ptr<Tape> values,
              std::shared_ptr<Tape> linearize, Ints row_start, Ints column, Ints guess) {
             check_sizes(n);
             new (self) Block({n[0], n[1], n[2], n[3], n[4], n[5], n[6], n[7], n[8]}, values, linearize,
                              row_start, column, guess);
           })
      .def("set_hessian", &Block::set_hessian)
      .def("set_perturbation", &Block::set_perturbation);
  nb::class_<Elimination>(m, "Elimination")
      .def(nb::init<const Block&, Ints, const Ints&>(), nb::keep_alive<1, 2>())
      .def_ro("n_coefficients", &Elimination::n_coefficients);
}

void bind_problem(nb::class_<Workspace>& c) {
#define RECEDE_VIEW(name, member) c.def_prop_ro(name, [](Workspace& w) { return view(w.member); })
  RECEDE_VIEW("start", problem.start);
  RECEDE_VIEW("lower", problem.lower);
  RECEDE_VIEW("upper", problem.upper);
  RECEDE_VIEW("penalty", problem.penalty);
  RECEDE_VIEW("firmness", problem.firmness);
  RECEDE_VIEW("z", iterate.z);
  RECEDE_VIEW("costates", iterate.costates);
  RECEDE_VIEW("multipliers", iterate.multipliers);
  RECEDE_VIEW("rows", values.rows);
  RECEDE_VIEW("defects", values.defects);
  RECEDE_VIEW("qp_rows", qp.rows());
  RECEDE_VIEW("step", step.z);
  c.def_prop_ro("cost", [](Workspace& w) { return w.values.cost; })
      .def_prop_ro("qp_shift", [](Workspace& w) { return w.qp.shift; })
      .def_prop_ro("stiffened", [](Workspace& w) { return w.qp.stiffened; })
      .def("set_data",
           [](Workspace& w, int index, Table table) {
             const Group& group = group_of(w, index);
             w.problem.set_data(index, checked(table, group, group.block->n_data));
           })
      .def("set_guess",
           [](Workspace& w, int index, Table guess) {
             Group& group = group_of(w, index);
             require(guess.size() == group.guess.size(), "the guess has the wrong size");
             std::copy_n(aligned_data(guess), guess.size(), group.guess.begin());
           })
      .def("set_steps",
           [](Workspace& w, int index, const Ints& steps) {
             require(count(steps) == group_of(w, index).n_paths, "wrong number of paths");
             w.problem.set_steps(index, steps.data());
           })
      .def("set_shift", [](Workspace& w, Ints variables, Ints rows,
                           std::vector<Ints> paths) { w.set_shift({variables, rows, paths}); })
      .def("shift", &Workspace::shift)
      .def("forget_stages", [](Workspace& w) { w.problem.forget_stages(); })
      .def("read_stages",
           [](Workspace& w, int index) {
             const Group& group = group_of(w, index);
             return fresh(size_t(group.n_paths) * group.steps * group.block->nw,
                          [&](double* to) { w.read_stages(index, to); });
           })
      .def("write_stages", [](Workspace& w, int index, Table table) {
        const Group& group = group_of(w, index);
        w.write_stages(index, checked(table, group, group.block->nw));
      });
}

// What Python needs to explain a failure, or to choose other pivots.
void bind_fault(nb::class_<Workspace>& c) {
  c.def("fault", [](Workspace& w) {
     const Fault fault = w.problem.fault;
     const Block& block = *group_of(w, fault.group).block;
     const Slab& slab = faulty_slab(w);
     const int lane = slab.faulty;
     return nb::make_tuple(fault.group, fault.path, fault.step, lane_of(slab.xu.data(), block.w_at(), lane),
                           lane_of(w.problem.faulty_w.data(), block.nw, lane),
                           lane_of(slab.data.data(), block.n_data, lane),
                           lane_of(slab.jacobian(), block.n_stage_nonzeros(), lane));
   }).def("reorder", [](Workspace& w, int index, std::shared_ptr<Elimination> order, bool everywhere) {
    Group& group = group_of(w, index);
    require(order->block == group.block.get() && (everywhere || w.problem.fault.group == index),
            "no such fault");
    if (!everywhere) return faulty_slab(w).reorder(order);
    for (Bundle& bundle : group.bundles)
      for (Slab& slab : bundle.slabs) slab.reorder(order);
  });
}

// The pieces of a step, one by one.
void bind_kernels(nb::class_<Workspace>& c) {
  c.def(
       "evaluate",
       [](Workspace& w, double stage_tol, bool derivatives) {
         return w.problem.evaluate(w.iterate, w.values, stage_tol, derivatives);
       },
       NoGil())
      .def("leave_far_roots", &Workspace::leave_far_roots, NoGil())
      .def(
          "gradient",
          [](Workspace& w) {
            w.problem.gradient(w.values, w.iterate.multipliers.data(), w.iterate.costates.data(), w.gradient);
            return view(w.gradient);
          },
          nb::rv_policy::reference_internal)
      .def("step_effects",
           [](Workspace& w, int index, const Tape& tape) {
             const Group& group = group_of(w, index);
             const Block& block = *group.block;
             require(block.n_next == block.nx && tape.argument_sizes == block.values->argument_sizes &&
                         tape.result_sizes == Ints{block.nw},
                     "the tape has other sizes");
             return fresh(size_t(group.n_paths) * group.steps,
                          [&](double* to) { w.step_effects(index, tape, to); });
           })
      .def("push_step", [](Workspace& w) {  // the change of the cost and of the rows along `step`
        const double slope = w.problem.recover(w.values, w.step, w.row_change).slope;
        return nb::make_tuple(slope, nb::cast(view(w.row_change), nb::rv_policy::copy));
      });
}

// Runs without the GIL, and raises what a signal handler raised meanwhile: Ctrl-C.
template <class Solver, class... Arguments>
auto interruptible(Stop (Solver::*solve)(Arguments...) noexcept) {
  return [solve](Solver& solver, Arguments... arguments) {
    Stop stop;
    {
      const nb::gil_scoped_release released;
      std::optional<Deadline>& watch = solver.workspace().problem.watch;
      watch.emplace(kInf);
      stop = (solver.*solve)(arguments...);
      watch.reset();
    }
    if (PyErr_Occurred()) throw nb::python_error();
    return stop;
  };
}

void bind_methods(nb::module_& m) {
  nb::class_<Sqp>(m, "Sqp")
      .def(nb::init<Workspace&>(), nb::keep_alive<1, 2>())
      .def("solve", interruptible(&Sqp::solve))
      .def_ro("iterations", &Sqp::iterations)
      .def_ro("rate", &Sqp::rate)
      .def_ro("size", &Sqp::size)
      .def_ro("damped", &Sqp::damped)
      .def_ro("used_hessian", &Sqp::used_hessian);
  nb::class_<Rti>(m, "Rti")
      .def(nb::init<Workspace&>(), nb::keep_alive<1, 2>())
      .def("prepare", interruptible(&Rti::prepare))
      .def("linearize", &Rti::linearize, NoGil())
      .def("condense", interruptible(&Rti::condense))
      .def("mismatch", &Rti::mismatch, NoGil())
      .def("feedback", interruptible(&Rti::feedback))
      .def("is_consistent", [](Rti& rti) { return rti.workspace().qp.is_consistent(); })
      .def_prop_ro("damped", [](Rti& rti) { return rti.workspace().qp.damped; })
      .def("differentiate",
           [](Rti& rti, Table start, const std::vector<Table>& tables) {
             Workspace& w = rti.workspace();
             require(start.size() == w.problem.start.size() && tables.size() == w.problem.groups.size(),
                     "wrong sizes");
             std::vector<const double*> change;
             for (const Group& group : w.problem.groups) {
               require(group.block->perturbation && w.problem.exact, "no second derivatives");
               change.push_back(checked(tables[change.size()], group, group.block->n_data));
             }
             double cost = 0.0;
             View step = fresh(w.iterate.z.size(), [&](double* to) {
               cost = rti.differentiate(aligned_data(start), change, to);
             });
             return nb::make_tuple(step, cost);
           })
      .def("finish", &Rti::finish, NoGil())
      .def_rw("with_costates", &Rti::with_costates)
      .def_rw("stage_tol", &Rti::stage_tol)
      .def_prop_ro("inputs", [](Rti& rti) { return view(rti.inputs); })
      .def_ro("shortfall", &Rti::shortfall)
      .def_ro("leftover", &Rti::leftover)
      .def_ro("longest", &Rti::longest)
      .def_ro("last_step", &Rti::last_step);
  nb::class_<InteriorPoint>(m, "InteriorPoint")
      .def(nb::init<Workspace&>(), nb::keep_alive<1, 2>())
      .def("solve", interruptible(&InteriorPoint::solve))
      .def_rw("tol", &InteriorPoint::tol)
      .def_rw("last_mu", &InteriorPoint::last_mu)
      .def_rw("max_iterations", &InteriorPoint::max_iterations)
      .def_rw("unit", &InteriorPoint::unit)
      .def_prop_ro("mu", &InteriorPoint::mu)
      .def_ro("iterations", &InteriorPoint::iterations)
      .def_ro("corrections", &InteriorPoint::corrections)
      .def_ro("restarts", &InteriorPoint::restarts)
      .def_ro("error", &InteriorPoint::error)
      .def_ro("shift", &InteriorPoint::shift);
}

void bind_kalman(nb::module_& m) {
  const auto node = [](const Kalman& kalman, int k, int after = 0) {
    require(k >= 0 && k < kalman.length() - after, "no such node");
    return k;
  };
  nb::class_<Kalman>(m, "Kalman")
      .def(
          "__init__",
          [](Kalman* self, Workspace& w, std::array<int, 5> n) {
            check_sizes(n);
            new (self) Kalman(w, {n[0], n[1], n[2], n[3], n[4]});
          },
          nb::keep_alive<1, 2>())
      .def("begin",
           [](Kalman& kalman, Table root, Table offset, bool stepped) {
             const size_t n = kalman.sizes.states;
             require(root.size() == n * n && offset.size() == n, "wrong sizes");
             kalman.begin(aligned_data(root), aligned_data(offset), stepped);
           })
      .def(
          "correct", [=](Kalman& kalman, int k) { kalman.correct(node(kalman, k)); }, NoGil())
      .def(
          "predict", [=](Kalman& kalman, int k) { kalman.predict(node(kalman, k, 1)); }, NoGil())
      .def(
          "run", [=](Kalman& kalman, int k) { kalman.run(node(kalman, k)); }, NoGil())
      .def("compress", &Kalman::compress, NoGil())
      .def("slope",
           [=](Kalman& kalman, int k) {
             return fresh(kalman.sizes.states, [&](double* to) { kalman.slope(node(kalman, k), to); });
           })
      .def("root",
           [](Kalman& kalman) {
             const size_t n = kalman.sizes.states, width = kalman.columns();
             return fresh(n * width, [&](double* to) {
               for (size_t i = 0; i < n; ++i) std::copy_n(kalman.root()[i], width, to + i * width);
             });
           })
      .def_prop_ro("offset", [](Kalman& kalman) { return view(kalman.offset()); });
}

}  // namespace

NB_MODULE(RECEDE_MODULE, m) {
  interrupted = [] {
    const nb::gil_scoped_acquire held;
    return PyErr_Occurred() || PyErr_CheckSignals() != 0;
  };
  nb::set_leak_warnings(false);  // a solve on another thread may outlive the interpreter
  m.attr("VECTOR_SIZE") = kVecSize;
  m.def("instruction_sets", [] {  // that this CPU and its operating system support
    nb::list names;
    names.append("baseline");
#if defined(__x86_64__) || defined(_M_X64)
    const auto cpu = xsimd::available_architectures();
    if (cpu.fma3_avx2) names.append("avx2");
    if (cpu.fma3_avx2 && cpu.avx512dq && cpu.avx512bw) names.append("avx512");
#endif
    return names;
  });
  nb::enum_<Stop>(m, "Stop")
      .value("OK", Stop::Ok)
      .value("NON_FINITE", Stop::NonFinite)
      .value("BAD_PIVOT", Stop::BadPivot)
      .value("STAGES_DIVERGED", Stop::StagesDiverged)
      .value("ILL_CONDITIONED", Stop::IllConditioned)
      .value("INFEASIBLE", Stop::Infeasible)
      .value("QP_FAILED", Stop::QpFailed)
      .value("NO_PROGRESS", Stop::NoProgress)
      .value("NOT_CONTRACTING", Stop::NotContracting)
      .value("UNBOUNDED", Stop::Unbounded)
      .value("ITERATION_LIMIT", Stop::IterationLimit)
      .value("TIME_LIMIT", Stop::TimeLimit);
  nb::enum_<Matrices>(m, "Matrices")
      .value("GAUSS_NEWTON", Matrices::GaussNewton)
      .value("EXACT", Matrices::Exact)
      .value("FROZEN", Matrices::Frozen);
  bind_tape(m);
  bind_block(m);
  nb::class_<Workspace> workspace(m, "Workspace");
  workspace.def("__init__", [](Workspace* self, const std::vector<std::array<int, 3>>& tree,
                               const Ints& bounded_states, const std::vector<GroupTuple>& groups,
                               bool condensed, double largest_growth, int most_active) {
    require(most_active >= 0, "a negative count");
    std::vector<Node> nodes;
    double variables = 0.0;
    for (const auto& [parent, nx, nu] : tree) {
      check_sizes(std::array{nx, nu});
      nodes.push_back({parent, nx, nu});
      variables += nx + nu;
    }
    require(variables < 1e9, "too many variables");
    std::vector<GroupSpec> specs;
    for (const GroupTuple& group : groups) {
      const GroupSpec& spec = specs.emplace_back(std::make_from_tuple<GroupSpec>(group));
      require(spec.block && spec.order, "a group lacks its block or its order");
      check_sizes(std::array{spec.steps});
    }
    const nb::gil_scoped_release released;
    new (self) Workspace(std::move(nodes), bounded_states, specs, condensed, largest_growth, most_active);
  });
  bind_problem(workspace);
  bind_fault(workspace);
  bind_kernels(workspace);
  bind_methods(m);
  bind_kalman(m);
  bind_enclosure(m);
}
