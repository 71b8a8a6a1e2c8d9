#include "engine/splines.h"

#include <algorithm>
#include <cmath>

#include "engine/array_math.h"
#include "kernels/spline.h"

namespace torchmlip {
namespace {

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

}  // namespace torchmlip
