// A product of small matrices of any size and strides. Torch's BLAS takes three times as long for
// these on AMD's processors.
#pragma once

#include <algorithm>

#include "kernels/cpu/pack.h"
#include "kernels/training_arguments.h"

namespace torchmlip::MLIP_TARGET {

// A *panel* is a copy of some rows and columns of the right factor, which stays in the first cache.
template <class T, int Vectors>
class Panel {
 public:
  using Row = Pack<T, Vectors>;
  static constexpr int64_t kMostDepth = 128;

  Panel(const MatrixProduct<T>& job, int64_t first_depth, int64_t first_column)
      : job_(job),
        first_depth_(first_depth),
        first_column_(first_column),
        depth_(std::min(kMostDepth, job.depth - first_depth)),
        width_(std::min<int64_t>(Row::kNumbers, job.columns - first_column)) {
    for (int v = 0; v < Vectors; ++v) fill(v);
  }

  template <int Rows>
  __attribute__((noinline)) void multiply(int64_t first_row) const {
    const auto [left, row_stride, step] = job_.left;
    const T* factors = left + first_row * row_stride + first_depth_ * step;
    Row sums[Rows] = {};
    for (int64_t k = 0; k < depth_; ++k, factors += step) {
      MLIP_UNROLL
      for (int r = 0; r < Rows; ++r) sums[r] += rows_[k] * factors[r * row_stride];
    }
    const bool adds = job_.adds || first_depth_ > 0;
    MLIP_UNROLL
    for (int r = 0; r < Rows; ++r) {
      T* const to = job_.result + (first_row + r) * job_.result_stride + first_column_;
      const Row scaled = sums[r] * job_.scale;
      if (width_ == Row::kNumbers) {
        adds ? scaled.add_to(to) : scaled.write(to);
        continue;
      }
      T numbers[Row::kNumbers];
      scaled.write(numbers);
      for (int64_t n = 0; n < width_; ++n) to[n] = adds ? to[n] + numbers[n] : numbers[n];
    }
  }

 private:
  static constexpr int kSide = kLanes<T>;

  template <int Half, int... Lane>
  static MLIP_INLINE Vector<T> interleaved(const Vector<T>& a, const Vector<T>& b,
                                           std::integer_sequence<int, Lane...>) {
#ifdef __clang__
    return __builtin_shufflevector(a, b, (Lane / 2 + Half * kSide / 2 + Lane % 2 * kSide)...);
#else
    return __builtin_shuffle(a, b,
                             decltype(a < b){(Lane / 2 + Half * kSide / 2 + Lane % 2 * kSide)...});
#endif
  }

  static MLIP_INLINE void transpose(Vector<T> (&square)[kSide]) {
    constexpr std::make_integer_sequence<int, kSide> lanes;
    MLIP_UNROLL
    for (int round = 0; round < __builtin_ctz(kSide); ++round) {
      Vector<T> before[kSide];
      MLIP_UNROLL
      for (int i = 0; i < kSide; ++i) before[i] = square[i];
      MLIP_UNROLL
      for (int i = 0; i < kSide / 2; ++i) {
        square[2 * i] = interleaved<0>(before[i], before[i + kSide / 2], lanes);
        square[2 * i + 1] = interleaved<1>(before[i], before[i + kSide / 2], lanes);
      }
    }
  }

  // One vector of each row. The columns beyond the matrix are zero.
  void fill(int v) {
    const auto [right, row_stride, column_stride] = job_.right;
    const T* from = right + first_depth_ * row_stride + (first_column_ + v * kSide) * column_stride;
    const int64_t columns = std::min<int64_t>(kSide, width_ - v * kSide);
    int64_t k = 0;
    if (column_stride == 1 && columns == kSide) {
      for (; k < depth_; ++k) rows_[k].parts[v] = load(from + k * row_stride);
    }
    for (; row_stride == 1 && k + kSide <= depth_; k += kSide) {
      Vector<T> square[kSide];
      MLIP_UNROLL
      for (int n = 0; n < kSide; ++n) {
        square[n] = n < columns ? load(from + n * column_stride + k) : Vector<T>{};
      }
      transpose(square);
      MLIP_UNROLL
      for (int n = 0; n < kSide; ++n) rows_[k + n].parts[v] = square[n];
    }
    for (; k < depth_; ++k) {
      Vector<T>& part = rows_[k].parts[v] = Vector<T>{};
      for (int64_t n = 0; n < columns; ++n) part[n] = from[k * row_stride + n * column_stride];
    }
  }

  const MatrixProduct<T> job_;
  const int64_t first_depth_, first_column_, depth_, width_;
  Row rows_[kMostDepth];
};

template <class T>
void matrix_product(const MatrixProduct<T>& job) {
  in_pieces<kRegisters / 8>((job.columns + kLanes<T> - 1) / kLanes<T>, [&](auto vectors,
                                                                           int64_t vector) {
    using Part = Panel<T, vectors>;
    for (int64_t k = 0; k == 0 || k < job.depth; k += Part::kMostDepth) {
      const Part panel(job, k, vector * kLanes<T>);
      in_pieces<6>(job.rows, [&](auto count, int64_t row) { panel.template multiply<count>(row); });
    }
  });
}

}  // namespace torchmlip::MLIP_TARGET
