// The entry points of the CPU kernels. Each works on a range of atoms, on the calling thread.
#pragma once

#include "kernels/arguments.h"

namespace torchmlip {

// A polynomial kernel takes scratch, aligned to 64 bytes, of this size for each of
// 2 (input_width + 1) + 2 slot_count + output_width numbers.
inline constexpr int64_t kPolynomialNumberBytes = 256;

template <class T>
struct CpuKernels {
  void (*convolution_forward)(const Convolution<T>&, int64_t begin, int64_t end, T* output);
  void (*convolution_backward)(const Convolution<T>&, int64_t begin, int64_t end, const T* seeds,
                               const ConvolutionGradients<T>&);
  void (*polynomial_forward)(const Polynomial<T>&, int64_t begin, int64_t end, void* scratch,
                             T* output);
  void (*polynomial_backward)(const Polynomial<T>&, int64_t begin, int64_t end, void* scratch,
                              const T* seeds, const PolynomialGradients<T>&);
};

// All kernels of one instruction set: [0] on plain numbers, [1] on duals.
struct CpuKernelSet {
  CpuKernels<float> single_precision[2];
  CpuKernels<double> double_precision[2];
};

namespace baseline {
extern const CpuKernelSet kKernels;
}
namespace avx2 {
extern const CpuKernelSet kKernels;
}
namespace avx512 {
extern const CpuKernelSet kKernels;
}

}  // namespace torchmlip
