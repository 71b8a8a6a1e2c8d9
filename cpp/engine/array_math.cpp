#include "engine/array_math.h"

#include <algorithm>
#include <array>
#include <cmath>

#include "kernels/spline.h"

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

void add_multiple(double* __restrict to, double factor, const double* from, int64_t count) {
  for (int64_t i = 0; i < count; ++i) to[i] += factor * from[i];
}

double dot(const double* first, const double* second, int64_t count) {
  double sum = 0;
#pragma omp simd reduction(+ : sum)
  for (int64_t i = 0; i < count; ++i) sum += first[i] * second[i];
  return sum;
}

// A linear condition on kSplineTaps coefficients.
struct Condition {
  int64_t first;
  double taps[kSplineTaps];
};

Condition condition_of_sample(int64_t sample, int64_t intervals) {
  Condition condition{sample < intervals ? sample : sample - intervals, {}};
  double slopes[kSplineTaps];
  any_target::spline_taps<double>(sample < intervals ? 0.0 : 0.5, condition.taps, slopes);
  return condition;
}

// Gaussian elimination of a matrix whose row i has entries in the columns i - 4 to i + 5.
class BandedSystem {
 public:
  explicit BandedSystem(const std::vector<Condition>& conditions)
      : size_(std::ssize(conditions)), band_(size_ * (kBelow + 1 + kAbove)) {
    for (int64_t i = 0; i < size_; ++i) {
      for (int k = 0; k < kSplineTaps; ++k) {
        if (conditions[i].taps[k] != 0) at(i, conditions[i].first + k) = conditions[i].taps[k];
      }
    }
    for (int64_t i = 0; i < size_; ++i) {
      int64_t pivot = i;
      for (int64_t row = i; row < end(i, kBelow); ++row) {
        if (std::abs(at(row, i)) > std::abs(at(pivot, i))) pivot = row;
      }
      pivots_.push_back(pivot);
      for (int64_t j = i; j < end(i, kAbove); ++j) std::swap(at(i, j), at(pivot, j));
      for (int64_t row = i + 1; row < end(i, kBelow); ++row) {
        const double factor = at(row, i) /= at(i, i);
        for (int64_t j = i + 1; j < end(i, kAbove); ++j) at(row, j) -= factor * at(i, j);
      }
    }
  }

  // In place, for right-hand sides [size, width].
  void solve(double* sides, int64_t width) {
    const auto side = [=](int64_t row) { return sides + row * width; };
    for (int64_t i = 0; i < size_; ++i) {
      if (pivots_[i] != i) std::swap_ranges(side(i), side(i + 1), side(pivots_[i]));
      for (int64_t row = i + 1; row < end(i, kBelow); ++row) {
        if (at(row, i) != 0) add_multiple(side(row), -at(row, i), side(i), width);
      }
    }
    for (int64_t i = size_ - 1; i >= 0; --i) {
      for (int64_t j = i + 1; j < end(i, kAbove); ++j) {
        if (at(i, j) != 0) add_multiple(side(i), -at(i, j), side(j), width);
      }
      for (int64_t c = 0; c < width; ++c) side(i)[c] /= at(i, i);
    }
  }

 private:
  static constexpr int64_t kBelow = 4, kAbove = 9;  // swapping rows widens the band

  double& at(int64_t i, int64_t j) { return band_[i * (kBelow + 1 + kAbove) + j - i + kBelow]; }
  int64_t end(int64_t i, int64_t reach) const { return std::min(i + reach + 1, size_); }

  const int64_t size_;
  std::vector<double> band_;
  std::vector<int64_t> pivots_;
};

// The array with its second axis changed by `more` rows, of which it needs `fewest`.
Array with_more_rows(const Array& array, int64_t more, int64_t fewest) {
  require(array.shape.size() >= 2 && array.shape[1] >= fewest, "the shape ", array.shape,
          " is not that of splines");
  Shape shape = array.shape;
  shape[1] += more;
  return Array(shape);
}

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

Array fit_splines(const Array& samples) {
  Array coefficients = with_more_rows(samples, 3, 4);
  const int64_t tables = samples.shape[0], intervals = samples.shape[1] - 2;
  const int64_t width = std::ssize(samples.values) / (tables * (intervals + 2));
  std::vector<int64_t> by_length{0, intervals, 1, intervals + 1};
  for (int64_t sample = 2; sample < intervals; ++sample) by_length.push_back(sample);
  std::vector<Condition> conditions;
  for (const int64_t sample : by_length)
    conditions.push_back(condition_of_sample(sample, intervals));
  conditions.push_back(
      {intervals, {1, 26, 66, 26, 1, 0}});  // value, slope and curvature at the end
  conditions.push_back({intervals, {-1, -10, 0, 10, 1, 0}});
  conditions.push_back({intervals, {1, 2, -6, 2, 1, 0}});
  BandedSystem system(conditions);
  for (int64_t table = 0; table < tables; ++table) {
    double* sides = &coefficients.values[table * (intervals + 5) * width];
    for (size_t row = 0; row < by_length.size(); ++row) {
      std::copy_n(&samples.values[(table * (intervals + 2) + by_length[row]) * width], width,
                  sides + row * width);
    }
    system.solve(sides, width);
  }
  return coefficients;
}

Array sample_splines(const Array& coefficients) {
  Array samples = with_more_rows(coefficients, -3, 7);
  const int64_t tables = samples.shape[0], intervals = samples.shape[1] - 2;
  const int64_t width = std::ssize(samples.values) / (tables * (intervals + 2));
  for (int64_t row = 0; row < tables * (intervals + 2); ++row) {
    const Condition condition = condition_of_sample(row % (intervals + 2), intervals);
    const int64_t first = row / (intervals + 2) * (intervals + 5) + condition.first;
    for (int k = 0; k < kSplineTaps; ++k) {
      add_multiple(&samples.values[row * width], condition.taps[k],
                   &coefficients.values[(first + k) * width], width);
    }
  }
  return samples;
}

// Gram-Schmidt on what is left of the rows. Each new direction starts as the longest of them, and
// one step of power iteration turns it towards their leading singular vector.
std::vector<double> spanning_rows(std::vector<double> rows, int64_t width, double tolerance,
                                  int64_t most) {
  std::vector<double> basis;
  const int64_t total = std::ssize(rows);
  const auto is_matched = [=](double rest) { return std::abs(rest) <= tolerance; };
  while (std::ssize(basis) <= most * width && !std::ranges::all_of(rows, is_matched)) {
    const double* longest = rows.data();
    double longest_square = 0;
    for (int64_t first = 0; first < total; first += width) {
      const double square = dot(&rows[first], &rows[first], width);
      if (square > longest_square) longest_square = square, longest = &rows[first];
    }
    std::vector<double> direction(width);
    for (int64_t first = 0; first < total; first += width) {
      add_multiple(direction.data(), dot(&rows[first], longest, width) / longest_square,
                   &rows[first], width);
    }
    for (size_t first = 0; first < basis.size(); first += width) {
      add_multiple(direction.data(), -dot(&basis[first], direction.data(), width), &basis[first],
                   width);
    }
    const double length = std::sqrt(dot(direction.data(), direction.data(), width));
    for (double& component : direction) component /= length;
    for (int64_t first = 0; first < total; first += width) {
      add_multiple(&rows[first], -dot(&rows[first], direction.data(), width), direction.data(),
                   width);
    }
    basis.insert(basis.end(), direction.begin(), direction.end());
  }
  return basis;
}

}  // namespace torchmlip
