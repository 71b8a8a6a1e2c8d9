// What only training on the CPU needs. On a GPU, torch's own kernels serve.
#pragma once

#include <cstdint>

namespace torchmlip {

template <class Number>
struct MatrixView {
  Number* first;
  int64_t row_stride, column_stride;

  MatrixView transposed() const { return {first, column_stride, row_stride}; }
};

// result [rows, columns] = scale * left [rows, depth] * right [depth, columns], or += with `adds`.
template <class T>
struct MatrixProduct {
  int64_t rows, depth, columns;
  MatrixView<const T> left, right;
  T* result;
  int64_t result_stride;  // from row to row
  T scale = 1;
  bool adds = false;
};

// python/torchmlip/training/soap.py has the formulas.
struct SoapFactors {
  double fast_rate, slow_rate, variance_rate, latest_share, slow_weight, epsilon;
};

template <class T>
struct TrainingKernels {
  void (*matrix_product)(const MatrixProduct<T>&);
  // Takes the gradient into the three averages, and overwrites it with the step's direction.
  void (*soap_direction)(const SoapFactors&, int64_t count, T* gradient, T* fast, T* slow,
                         T* variance);
};

}  // namespace torchmlip
