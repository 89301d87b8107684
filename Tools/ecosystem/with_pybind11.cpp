#include <pybind11/pybind11.h>

namespace py = pybind11;

struct Manager {
    py::object seen = py::none();
};

PYBIND11_MODULE(with_pybind11, module) {
    py::class_<Manager>(module, "Manager")
        .def(py::init<>())
        .def_readonly("seen", &Manager::seen)
        .def("__enter__", [](Manager &) {})
        .def("__exit__",
             [](Manager &self, py::object, py::object value, py::object) {
                 self.seen = value;
                 return true;
             });
}
