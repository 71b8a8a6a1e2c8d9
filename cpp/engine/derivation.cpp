// python/torchmlip/plan/formulas.py writes these formulas, and docs/plan.md lists them.
#include "engine/derivation.h"

#include <algorithm>
#include <cmath>

#include "engine/array_math.h"
#include "engine/splines.h"

namespace torchmlip {
namespace {

Array applied(const Json& formula, Array array) {
  const std::string& name = formula["function"].text();
  const auto each = [&](const auto& function) {
    for (double& x : array.values) x = function(x);
    return std::move(array);
  };
  if (name == "silu") return each([](double x) { return x / (1 + std::exp(-x)); });
  if (name == "sin") return each([](double x) { return std::sin(x); });
  if (name == "tanh") return each([](double x) { return std::tanh(x); });
  require(name == "power", "the function '", name, "' is unknown");
  return each(
      [exponent = formula["exponent"].number()](double x) { return std::pow(x, exponent); });
}

Array affine(const Json& formula, Array array) {
  const double factor = formula["factor"].number(), offset = formula["offset"].number();
  for (double& x : array.values) x = factor * x + offset;
  return array;
}

// A size of 0 stays as it is.
Array reshaped(Array array, Shape shape) {
  const int64_t count = std::ssize(array.values);
  for (size_t axis = 0; axis < std::min(shape.size(), array.shape.size()); ++axis) {
    if (shape[axis] == 0) shape[axis] = array.shape[axis];
  }
  require(count_of(shape) == count, "the shape ", array.shape, " cannot become ", shape);
  array.shape = shape;
  return array;
}

// With its first two axes as one.
Array merged(Array array) {
  require(array.shape.size() >= 2, "the shape ", array.shape, " has too few axes");
  array.shape[1] *= array.shape[0];
  array.shape.erase(array.shape.begin());
  return array;
}

// output[e, rows[n], c] += values[n] * input[e, columns[n], c]
Array sparse_product(const Array& input, const Array& rows, const Array& columns,
                     const Array& values, int64_t size) {
  const Shape& shape = input.shaped({kAny, kAny, kAny}).shape;
  const auto to = rows.shaped({kAny}).indices(0, size - 1);
  const auto from = columns.shaped(rows.shape).indices(0, shape[1] - 1);
  values.shaped(rows.shape);
  Array output({shape[0], size, shape[2]});
  for (int64_t element = 0; element < shape[0]; ++element) {
    for (size_t n = 0; n < to.size(); ++n) {
      double* sum = &output.values[(element * size + to[n]) * shape[2]];
      const double* term = &input.values[(element * shape[1] + from[n]) * shape[2]];
      for (int64_t c = 0; c < shape[2]; ++c) sum[c] += values.values[n] * term[c];
    }
  }
  return output;
}

// The distinct values, up to rounding, or each entry's place among them.
Array distinct(const Array& input, bool as_places) {
  constexpr double kRounding = 1e-13;
  std::map<double, int64_t> places;
  std::vector<double> values;
  Array found(input.shape);
  for (size_t i = 0; i < input.values.size(); ++i) {
    const double x = input.values[i];
    require(std::isfinite(x), "a number is not finite");
    auto place = places.lower_bound(x - kRounding);
    if (place == places.end() || place->first > x + kRounding) {
      place = places.emplace(x, std::ssize(values)).first;
      values.push_back(x);
    }
    found.values[i] = double(place->second);
  }
  if (!as_places) found.shape = {std::ssize(values)}, found.values = values;
  return found;
}

}  // namespace

const Array& Derivation::operator[](const std::string& name) {
  if (const auto found = known_.find(name); found != known_.end()) return found->second;
  const auto stored = stored_.find(name);
  require(stored != stored_.end(), "there is no array '", name, "'");
  return known_[name] = stored->second.read();
}

void Derivation::define(const std::string& name, Array array) {
  require(!known_.contains(name) && !stored_.contains(name), "the name '", name, "' is taken");
  known_[name] = std::move(array);
}

Derivation::Derivation(const Json& plan, const StoredArrays& stored,
                       std::vector<int64_t> element_rows)
    : stored_(stored), element_rows_(std::move(element_rows)) {
  plan["steps"].count_texts(mentions_, 1);
  plan["formulas"].count_texts(mentions_, 1);
  for (const Json& formula : plan["formulas"].items()) {
    const std::string& name = formula["name"].text();
    within("the formula for '" + name + "'", [&] {
      define(name, evaluate(formula));
      formula.require_all_read();
    });
    formula.count_texts(mentions_, -1);
    std::erase_if(known_, [&](const auto& entry) { return mentions_[entry.first] == 0; });
  }
}

Array Derivation::take_out(const std::string& name) {
  const Array& array = (*this)[name];
  return mentions_[name] == 1 ? std::move(known_.extract(name).mapped()) : Array(array);
}

// The weights of the other elements are not even converted.
Array Derivation::rows_of_elements(const Json& formula) {
  const std::string& name = formula["input"].text();
  const int64_t axis = formula["axis"].integer(0, 8);
  if (axis == 0 && stored_.contains(name)) return stored_.at(name).read_rows(element_rows_);
  return take((*this)[name], axis, element_rows_);
}

Array Derivation::evaluate(const Json& formula) {
  const std::string& type = formula["type"].text();
  if (type == "elements") return rows_of_elements(formula);
  const auto array = [&](const char* key) -> const Array& { return (*this)[formula[key].text()]; };
  const auto own_input = [&] { return take_out(formula["input"].text()); };
  if (type == "affine") return affine(formula, own_input());
  if (type == "function") return applied(formula, own_input());
  if (type == "reshape") return reshaped(own_input(), formula["shape"].integers(0, kMostNumbers));
  if (type == "merge") return merged(own_input());
  const Array& input = array("input");
  if (type == "contract") return contract(formula["subscripts"].text(), input, array("other"));
  if (type == "add") return add(formula["subscripts"].text(), input, array("other"));
  if (type == "join") return join(input, array("other"), formula["axis"].integer(0, 8));
  if (type == "take") {
    return take(input, formula["axis"].integer(0, 8), array("indices").indices(-1, kMostNumbers));
  }
  if (type == "sparse_product") {
    return sparse_product(input, array("rows"), array("columns"), array("values"),
                          formula["size"].integer(1, kMostNumbers));
  }
  if (type == "distinct") return distinct(input, formula["places"].flag());
  require(type == "splines", "the type '", type, "' is unknown");
  return fit_splines(input);
}

}  // namespace torchmlip
