// The Python face of the guaranteed enclosures. It only converts arguments.
#include <nanobind/nanobind.h>
#include <nanobind/ndarray.h>
#include <nanobind/stl/vector.h>

#include "paving.hpp"
#include "require.hpp"

namespace recede {
namespace enclosure {
namespace {

namespace nb = nanobind;
using Numbers = nb::ndarray<const double, nb::c_contig, nb::device::cpu>;
template <int Columns>
using Rows = nb::ndarray<const double, nb::shape<-1, Columns>, nb::c_contig, nb::device::cpu>;

std::vector<double> flat(const Numbers& numbers) {
  return {aligned_data(numbers), numbers.data() + numbers.size()};
}

template <class T>
nb::bytes raw(const std::vector<T>& values) {
  return nb::bytes(values.data(), values.size() * sizeof(T));
}

Graph graph_of(nb::handle pair) {
  Graph graph{{}, nb::cast<std::vector<int>>(pair[1])};
  const auto table = nb::cast<Rows<7>>(pair[0]);
  for (const double* v = aligned_data(table); v != table.data() + table.size(); v += 7)
    graph.vertices.push_back(
        {Rule(int(v[0])), int(v[1]), int(v[2]), int(v[3]), Function(int(v[4])), v[5], v[6] != 0});
  return graph;
}

// From the fields of a recede.bounding.inversion.Inversion.
void make_paver(Paver* self, nb::handle from) {
  const auto numbers = [&](const char* name) { return flat(nb::cast<Numbers>(from.attr(name))); };
  Record record{numbers("times"), numbers("held"), {}, nb::cast<int>(from.attr("outliers"))};
  const auto table = nb::cast<Rows<6>>(from.attr("readings"));
  for (const double* r = aligned_data(table); r != table.data() + table.size(); r += 6)
    record.readings.push_back({int(r[0]), int(r[1]), r[2], r[3], r[4], r[5]});
  require(!record.times.empty(), "there is no row");
  Plant plant{graph_of(from.attr("dynamics")),
              graph_of(from.attr("outputs")),
              nb::cast<bool>(from.attr("discrete")),
              numbers("start"),
              numbers("scales"),
              nb::cast<std::vector<int>>(from.attr("unknowns")),
              count(record.held) / count(record.times),
              nb::cast<int>(from.attr("degree")),
              nb::cast<double>(from.attr("precision"))};
  new (self) Paver(std::move(plant), std::move(record));
}

nb::tuple pave(Paver& paver, Numbers boxes, Numbers resolution, Numbers settled, size_t most_boxes,
               double seconds) {
  Paving paving;
  {
    const nb::gil_scoped_release released;
    paving = paver.pave(flat(boxes), {flat(resolution), flat(settled), most_boxes, seconds});
  }
  if (PyErr_Occurred()) throw nb::python_error();  // Ctrl-C
  return nb::make_tuple(raw(paving.boxes), raw(paving.verdicts));
}

}  // namespace
}  // namespace enclosure

void bind_enclosure(nanobind::module_& m) {
  using enclosure::Paver;
  nanobind::class_<Paver>(m, "Paver")
      .def("__init__", &enclosure::make_paver)
      .def("steps", &Paver::steps)
      .def("pave", &enclosure::pave)
      .def("enclose", [](Paver& paver, const std::vector<double>& box) { return paver.enclose(box); })
      .def("exponents", [](const Paver& paver) { return paver.models().exponents; });
}

}  // namespace recede
