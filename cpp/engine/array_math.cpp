#include "engine/array_math.h"

#include <algorithm>
#include <array>
#include <functional>

namespace torchmlip {
namespace {

constexpr double kMostProducts = 1e12;

// Nested loops over the letters of some subscripts. The innermost runs along the output's last
// axis.
class Loops {
 public:
  Loops(const std::string& subscripts, const Array& first, const Array& second) {
    const size_t comma = subscripts.find(','), arrow = subscripts.find("->");
    require(comma < arrow && arrow != std::string::npos, "'", subscripts, "' are no subscripts");
    add_operand(subscripts.substr(0, comma), first.shape, 0);
    add_operand(subscripts.substr(comma + 1, arrow - comma - 1), second.shape, 1);
    const std::string letters = subscripts.substr(arrow + 2);
    for (const char letter : letters) {
      require(axis_of(letter) != axes_.end(), "'", subscripts, "' has an axis from nowhere");
      output_shape.push_back(axis_of(letter)->size);
    }
    sums = axes_.size() > letters.size();
    add_operand(letters, output_shape, 2);
    const auto place = [&](const Axis& axis) {  // summed axes come before the last
      const size_t found = letters.find(axis.letter);
      return found == std::string::npos ? letters.size()
                                        : found + 2 * (found + 1 == letters.size());
    };
    std::ranges::stable_sort(axes_, {}, place);
    std::erase_if(axes_, [](const Axis& axis) { return axis.size == 1; });
    if (axes_.empty()) axes_.push_back({});
    double products = 1;
    for (const Axis& axis : axes_) products *= double(axis.size);
    require(products <= kMostProducts, "'", subscripts, "' is too much work");
  }

  // output += combine(first, second)
  template <class Combine>
  void run(const double* first, const double* second, double* __restrict output,
           const Combine& combine, size_t depth = 0) const {
    const auto [letter, size, strides] = axes_[depth];
    if (depth + 1 < axes_.size()) {
      for (int64_t i = 0; i < size; ++i) {
        run(first + i * strides[0], second + i * strides[1], output + i * strides[2], combine,
            depth + 1);
      }
    } else if (strides == Strides{0, 1, 1}) {
      for (int64_t i = 0; i < size; ++i) output[i] += combine(*first, second[i]);
    } else if (strides == Strides{1, 0, 1}) {
      for (int64_t i = 0; i < size; ++i) output[i] += combine(first[i], *second);
    } else {
      for (int64_t i = 0; i < size; ++i) {
        output[i * strides[2]] += combine(first[i * strides[0]], second[i * strides[1]]);
      }
    }
  }

  Shape output_shape;
  bool sums;

 private:
  using Strides = std::array<int64_t, 3>;  // of the two operands and the output
  struct Axis {
    char letter = 0;
    int64_t size = 1;
    Strides strides{};
  };

  std::vector<Axis>::iterator axis_of(char letter) {
    return std::ranges::find(axes_, letter, &Axis::letter);
  }

  void add_operand(const std::string& letters, const Shape& shape, int operand) {
    require(letters.size() == shape.size(), "'", letters, "' does not fit the shape ", shape);
    int64_t stride = count_of(shape);
    for (size_t k = 0; k < letters.size(); ++k) {
      require(letters.find(letters[k]) == k, "'", letters, "' repeats a letter");
      if (axis_of(letters[k]) == axes_.end()) axes_.push_back({letters[k]});
      Axis& axis = *axis_of(letters[k]);
      stride /= shape[k];
      if (shape[k] == 1) continue;
      require(axis.size == 1 || axis.size == shape[k], "'", letters, "' has the shape ", shape,
              ", and elsewhere the axis '", letters.substr(k, 1), "' has the size ", axis.size);
      axis.size = shape[k];
      axis.strides[operand] = stride;
    }
  }

  std::vector<Axis> axes_;
};

}  // namespace

Array contract(const std::string& subscripts, const Array& first, const Array& second) {
  const Loops loops(subscripts, first, second);
  Array output(loops.output_shape);
  loops.run(first.values.data(), second.values.data(), output.values.data(), std::multiplies());
  return output;
}

Array add(const std::string& subscripts, const Array& first, const Array& second) {
  const Loops loops(subscripts, first, second);
  require(!loops.sums, "'", subscripts, "' drops an axis");
  Array output(loops.output_shape);
  loops.run(first.values.data(), second.values.data(), output.values.data(), std::plus());
  return output;
}

Array take(const Array& array, size_t axis, const std::vector<int64_t>& indices) {
  require(axis < array.shape.size(), "the shape ", array.shape, " has no axis ", int64_t(axis));
  const int64_t size = array.shape[axis];
  const int64_t inner = count_of({array.shape.begin() + axis + 1, array.shape.end()});
  Shape shape = array.shape;
  shape[axis] = std::ssize(indices);
  Array output(shape);
  require(std::ranges::max(indices) < size, "an index lies outside the shape ", array.shape);
  double* to = output.values.data();
  for (int64_t first = 0; first < std::ssize(array.values); first += size * inner) {
    for (const int64_t index : indices) {
      if (index >= 0) std::copy_n(&array.values[first + index * inner], inner, to);
      to += inner;
    }
  }
  return output;
}

Array join(const Array& first, const Array& second, size_t axis) {
  require(axis < first.shape.size(), "the shape ", first.shape, " has no axis ", int64_t(axis));
  Shape shape = first.shape;
  shape[axis] = kAny;
  shape[axis] = first.shape[axis] + second.shaped(shape).shape[axis];
  Array output(shape);
  const int64_t runs = count_of({shape.begin(), shape.begin() + axis});
  double* to = output.values.data();
  for (int64_t run = 0; run < runs; ++run) {
    for (const Array* part : {&first, &second}) {
      const int64_t length = std::ssize(part->values) / runs;
      to = std::copy_n(&part->values[run * length], length, to);
    }
  }
  return output;
}

}  // namespace torchmlip
